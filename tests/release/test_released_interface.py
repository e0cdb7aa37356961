"""A program written against a release keeps working. make_fixtures.py lists what each had."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest
import torch
import yaml

import qct_torch as qct
from qct_torch import cli, released
from qct_torch.commands.launch import describe
from qct_torch.config import bind, load_config
from qct_torch.solvers.dwave.paid import deciding
from qct_torch.store import dotted

STORED = Path(__file__).parent / "stored"
RELEASES = {
    "112851d": json.loads((STORED / "interface.json").read_text()),
    "cea1c2b": json.loads((STORED / "cea1c2b" / "interface.json").read_text()),
}
CHOICES = [
    (release, group, name)
    for release, found in RELEASES.items()
    for group, configs in found["groups"].items()
    for name in configs
]
# Beside the top package's names and the `_target_`s, what its docs and notebooks used.
DOCUMENTED = """checks.whole data.simulate data.load_image data.Case data.simulation.simulate
    data.phantoms.random_phantom harness.evaluation.evaluate harness.figures.comparison_figure
    harness.fitting harness.trainer operators.tomosipo_import.import_tomosipo refinement.job
    scans.open_scan scans.save_scan scans.ScanSource solvers.api.make_solver solvers.base
    solvers.sampler.SamplerSolver comparing runs.evaluation.evaluate runs.figures.comparison_figure
    learning.fitting learning.trainer methods.job methods.traits methods.loop methods.descent
    priors.base operators.backend operators.tensors.unfolded scans.formats.recording.Recording
    operators.external.tomosipo_import.import_tomosipo"""
# Internals that no doc offered for use, and that are gone.
DELETED = """refinement.intake.is_default_method refinement.learned.LearnedPreset
    refinement.learned.Renewal refinement.material_stages.GridStage
    baselines.total_variation.dimensions commands.compare.outcomes_of commands.compare.record_of
    commands.compare.rehearse_all methods.calibration.by_slice methods.cost.array_bytes
    methods.cost.require_arrays methods.cost.require_memory methods.cost.widest_batch
    methods.cost.working_bytes operators.matrix.astra_matrix.written_by runs.forecast.fitted_batch
    runs.forecast.fitted_plan runs.figures.probability_panel"""


def fetch(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def is_documented(path):
    inner = path.removeprefix("qct_torch.")
    return "." not in inner or bool({inner, inner.rpartition(".")[0]} & set(DOCUMENTED.split()))


def refused_calls(function, arguments):
    """The calls that the released `arguments` allowed and `function` does not."""
    signature, written = inspect.signature(function), arguments.split()
    named = [item for item in written if "*" not in item]
    placed = [item.strip("=") for item in named if not item.startswith(":")]
    if list(signature.parameters)[: len(placed)] != placed:
        yield f"by position: {placed}"
    for items in (named, [item for item in named if not item.endswith("=")]):
        try:
            signature.bind(**dict.fromkeys(item.strip(":=") for item in items))
        except TypeError as error:
            yield str(error)
    if any("**" in item for item in written) and "**" not in str(signature):
        yield "further keywords"


def test_every_module_imports():
    modules = RELEASES["cea1c2b"]["modules"]
    assert [import_module(name).__name__ for name in modules] == modules


def test_every_function_and_class_imports_from_its_released_path():
    missing = []
    for path in {path for found in RELEASES.values() for path in found["names"]}:
        try:
            fetch(path)
        except (ImportError, AttributeError):
            missing.append(path.removeprefix("qct_torch."))
    assert sorted(missing) == sorted(DELETED.split()), "enter a move in qct_torch/released.py"


@pytest.mark.parametrize(
    ("release", "path"),
    [(at, path) for at in RELEASES for path in RELEASES[at]["names"] if is_documented(path)],
)
def test_a_documented_name_keeps_its_arguments_and_members(release, path):
    value = fetch(path)
    for name, arguments in RELEASES[release]["names"][path].items():
        if arguments is None:
            assert hasattr(value, name) or name in getattr(value, "__dataclass_fields__", ())
        else:
            assert not list(refused_calls(getattr(value, name) if name else value, arguments))


@pytest.mark.parametrize("changed", [lambda b, a=0: 0, lambda a, b: 0, lambda a, b=0, *, c: 0])
def test_a_changed_signature_is_noticed(changed):
    assert list(refused_calls(changed, "a b="))
    assert not list(refused_calls(lambda a, b=0, c=0: 0, "a b="))


@pytest.mark.parametrize(
    ("release", "command"), [(at, name) for at in RELEASES for name in RELEASES[at]["commands"]]
)
def test_a_command_takes_its_flags_and_keys(release, command):
    usage, found = cli._command_parser(command).format_help(), RELEASES[release]
    assert [flag for flag in found["flags"][command] if f" {flag}" not in usage] == []
    keys = {k: v for k, v in dotted(found["commands"][command]).items() if "_target_" not in k}
    overrides = [f"{key}={json.dumps(value)}".replace('"', "") for key, value in keys.items()]
    assert keys.items() <= dotted(yaml.safe_load(describe(command, overrides))).items()


@pytest.mark.parametrize(("release", "group", "name"), CHOICES)
def test_a_config_keeps_its_keys_and_its_target(release, group, name):
    earlier, present = RELEASES[release]["groups"][group][name], load_config(group, name)
    assert dotted(earlier).keys() <= dotted(present).keys()
    if "_target_" in earlier:
        assert fetch(earlier["_target_"]) is fetch(present["_target_"])
        assert load_config(group, earlier)["_target_"] == present["_target_"]
        call = bind(load_config(group, earlier))
        inspect.signature(call.func).bind_partial(**call.keywords)


@pytest.mark.parametrize(("release", "group", "name"), CHOICES)
def test_a_new_key_says_which_value_gives_the_earlier_behaviour(release, group, name):
    kinds = {"scan": ["reconstruct"], "case": ["scan", "train"], "trainer": ["trainer"]}
    new = (
        deciding(load_config(group, name)).keys() - RELEASES[release]["groups"][group][name].keys()
    )
    for kind in kinds.get(group, [name]):
        assert new <= released.ADDED.get(kind, {}).keys(), "enter it in released.ADDED"


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["qubo", "qubo_paper", "qubo_fixed"])
def test_whole_released_configs_reconstruct(release, name):
    projector = qct.Projector(qct.ParallelBeam(shape=(8, 8), angles=[0, 1, 2], bins=12))
    sinogram = projector(100 * torch.eye(8))
    method = RELEASES[release]["groups"]["method"][name] | {"rounds": 2}
    solver = RELEASES[release]["groups"]["solver"]["anneal"]
    result = qct.reconstruct(sinogram, projector, method, solver)
    assert result.history
    torch.testing.assert_close(qct.QuboLayer(projector, method, solver)(sinogram), result.image)
