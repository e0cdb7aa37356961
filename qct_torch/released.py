"""The module paths, names and configs of earlier releases, which go on working.

A former module is made when it is imported, and fetches each name from where it lives now.
"""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "qct_torch."
# (former package, later package): the modules that moved, as "former:later" if renamed.
_MOVED = {
    ("operators", "operators"): "stored_matrix:by_device truncation:view_ends",
    ("operators", "kernels"): "simd lanes tile_kernels",
    ("operators", "operators.matrix"): "astra_matrix tiles tiled_matrix sparse_matrix",
    ("operators", "operators.external"): "matrix_free astra_cpu astra_backend tomosipo_backend "
    "torch_radon_backend gpu_library self_check tomosipo_import conversion",
    ("qubo", "kernels"): "stencils",
    ("qubo", "priors"): "nonlocal_tv",
    ("solvers", "kernels"): "anneal_kernel",
    ("solvers", "solvers.dwave"): "paid leap journal spending",
    ("refinement", "qubo"): "implicit",
    ("refinement", "priors"): "network strength",
    ("refinement", "learning"): "layer",
    ("refinement", "methods"): "adaptive api calibration descent display intake job learned loop "
    "material_stages materials palette paper pyramid result sart uncertainty",
    ("methods", "methods"): "adaptive:qubo",
    ("methods", "methods.default"): "calibration:start settling:convergence learned:learned_prior "
    "uncertainty",
    ("methods", "methods.materials"): "material_stages:stages palette:levels pyramid:coarse_grids "
    "doubt:label_probability shapes:shape_prior",
    ("methods", "rounds"): "job loop descent",
    ("methods", "reconstruction"): "api result intake:inputs cost:memory_plan fit_check "
    "extension:enlarged_grid overflow:truncation",
    ("methods", "reports"): "display",
    ("methods", "volumes"): "gauge:shared_estimates",
    ("scans", "scans.formats"): "readers recording units folders hdf5_files matlab_files "
    "numpy_files text_files tiff_files",
    ("data", "learning"): "training_images",
    ("harness", "learning"): "trainer datamodule fitting prior_training",
    ("harness", "runs"): "output stacks slice_store slicewise volume_report team billing progress "
    "figures tables metrics evaluation methods simulated_scan",
    ("harness", "commands"): "launch simulate compare reconstruct reproduce train",
    ("runs", "runs"): "output:folder team:processes methods:method_choice fabric:cluster",
    ("runs", "reports"): "figures tables metrics",
    ("runs", "comparing"): "evaluation",
    ("runs", "volumes"): "slicewise:runner slabwise:runner slabs:slab_plan stacks:writers "
    "surroundings:coarse_volume slice_store slice_log:report volume_report:report forecast "
    "volume_settings:settings assumptions:forecast",
    ("operators.external", "operators.external"): "astra_cpu:matrix_free gpu_cone:astra_backend",
    ("operators.matrix", "operators.matrix"): "tiled_matrix:tiles",
    ("kernels", "kernels"): "permutes:simd",
    ("scans.formats", "scans.formats"): "png_files:tiff_files orbits:recording",
    ("commands", "commands"): "compare_scan:compare",
} | dict.fromkeys(
    [("harness.reproduction", "paper"), ("experiments", "paper")],
    "ablation claims encoding large limited_angle published:study r_init report scores "
    "sparse_view store study timing",
)
_MODULES = {
    f"{former}.{name.split(':')[0]}": f"{later}.{name.split(':')[-1]}"
    for (former, later), names in _MOVED.items()
    for name in names.split()
}
_DISSOLVED = ("refinement", "harness", "harness.reproduction", "experiments")
# Names that changed or left their module, by that module's present path.
_NAMES = {
    "baselines.gaussian.Settings": "baselines.gaussian.GaussianSettings",
    "baselines.spener.Settings": "baselines.spener.SpenerSettings",
    "commands.launch.Job": "runs.invocation.Invocation",
    "paper.study.Scan": "paper.study.PaperScan",
    "learning.prior_training.ExampleData": "learning.examples.ExampleData",
    "learning.prior_training.Examples": "learning.examples.Examples",
    "learning.prior_training.simulated_examples": "learning.examples.simulated_examples",
    "methods.qubo.Settings": "methods.default.preset.QuboSettings",
    "methods.materials.MaterialPreset": "methods.materials.preset.MaterialPreset",
    "methods.materials.coarse_grids.resampled": "operators.binning.resampled",
    "reconstruction.memory_plan.qubo_cost": "methods.qubo.qubo_cost",
    "reports.display.as_png": "reports.figures.as_png",
    "runs.method_choice.rehearse": "comparing.contest.rehearse",
    "operators.external.astra_backend.GpuCone": "operators.external.astra_backend.AstraCone",
    "methods.default.learned_prior.predicted_graph": "priors.proposal.predicted_graph",
    "methods.default.learned_prior.MIRRORED_FEATURE": "priors.network.MIRRORED_FEATURE",
    "methods.default.learned_prior.TRANSPOSED_FEATURE": "priors.network.TRANSPOSED_FEATURE",
    "methods.default.start.total": "operators.tensors.total",
    "methods.default.start.noise_level": "priors.noise.noise_level",
    "operators.external.astra_backend.Astra": "operators.by_device.Astra",
    "scans.intensities.Rays": "scans.intensities.SliceRays",
    "scans.formats.tiff_files.png_header": "scans.formats.picture_files.png_header",
    "scans.formats.tiff_files.png_pixels": "scans.formats.picture_files.png_pixels",
} | {
    f"volumes.runner.{name}": "volumes.runner.Runner"
    for name in ("Slicewise", "Slabwise", "work_for")
}
_CASE_KEYS: dict[str, Any] = {"stack": False, "detector_rows": None, "row_size": None}
_CASE_KEYS |= dict.fromkeys(("offset", "row_offset", "tilt"), 0.0)
_CASE_KEYS |= dict.fromkeys(("scatter", "detector_blur", "crosstalk", "ring_gains", "wobble"), 0.0)
_CASE_KEYS |= dict.fromkeys(("spectrum", "pixel_size", "data_range")) | {"units": "grey"}
_CASE_KEYS |= dict.fromkeys(("rise", "lamino_angle", "blur"), 0.0) | {"detector": "flat"}
# Keys that stored settings may lack, each with the value that gives the behaviour before it came.
# By the name of a method or solver, or by "reconstruct" (scan options), "train", "trainer" or
# "scan" (a case of qct reproduce), as in "fbp": {"filter": "ramp"}. Cross-validation replaced
# an earlier check on the learned prior, so it stays on.
ADDED: dict[str, dict[str, Any]] = {
    "fbp": {"filter": "ramp"},
    "qubo": {"plenty": None, "cross_validate": True, "bits": 2},
    "neal": {"encoding": "binary", "warm_start": False},
    "dwave_hybrid": {"encoding": "binary"},
    "dwave_qpu": {"encoding": "binary"},
    "scan": _CASE_KEYS,
    "train": _CASE_KEYS
    | {"recipe": "scan", "prior": None, "split": "file", "bfloat16": False}
    | {"depth": 1, "reuse": None, "model": {"name": "prior"}},
    "reconstruct": {"entry": None, "cone": False}
    | dict.fromkeys(("row_size", "row_offset", "tilt", "transpose"))
    | dict.fromkeys(("zingers", "blank_frames", "drift", "widen", "extend", "volume"), False)
    | dict.fromkeys(("rise", "lamino_angle", "detector", "vectors", "blur", "region"))
    | {"bad_pixels": False, "calibrate": False},
}


def present_path(path: str) -> str:
    """Today's dotted path of a module, or of a name in one, such as a stored `_target_`."""
    inner = path.removeprefix(_ROOT)
    if inner == path:
        return path
    module, _, name = inner.rpartition(".")
    if later := _MODULES.get(inner) or (module in _MODULES and f"{_MODULES[module]}.{name}"):
        return present_path(_ROOT + later)
    return _ROOT + _NAMES.get(inner, inner)


def present_config(config: Mapping[str, Any], kind: str = "") -> dict[str, Any]:
    """An earlier config in today's terms. `kind` is its entry in ADDED, if it has no `name`."""
    present = dict(config)
    for key, value in config.items():
        if type(value) is dict:
            present[key] = present_config(value, key)
        elif str(key).endswith("_target_") and isinstance(value, str):
            present[key] = present_path(value)
    if "_target_" in config:
        is_ours = str(config["_target_"]).startswith(_ROOT) and "function" not in config
        kind = config.get("name", "") if is_ours else ""
    return present | {key: value for key, value in ADDED.get(kind, {}).items() if key not in config}


def former_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module that stayed in place, but lost or renamed something."""

    def fetch(name: str) -> Any:
        home, _, present = present_path(f"{module}.{name}").rpartition(".")
        if (home, present) == (module, name):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(home), present)

    return fetch


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        inner = name.removeprefix(_ROOT)
        if inner == name or not (inner in _MODULES or inner in _DISSOLVED):
            return None
        return ModuleSpec(name, self, is_package=inner in _DISSOLVED)

    def exec_module(self, module: ModuleType) -> None:
        if (present := present_path(module.__name__)) != module.__name__:
            public = [name for name in dir(import_module(present)) if not name.startswith("_")]
            vars(module).update(__getattr__=former_names(module.__name__), __all__=public)


def install() -> None:
    sys.meta_path.append(_FormerModules())
