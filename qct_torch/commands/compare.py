"""`qct compare`: several methods on an image or a measured scan, in one table and one figure."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from matplotlib.figure import Figure

from qct_torch.checks import flag, whole
from qct_torch.commands.simulate import (
    planned_for,
    require_methods,
    saved_config,
    simulate_case,
    solved_geometry,
    title_of,
)
from qct_torch.comparing.contest import Contest, Finding, Methods, labelled_methods
from qct_torch.comparing.summary import FILES, Comparison
from qct_torch.comparing.withheld import Withheld, withhold
from qct_torch.config import bind, load_config, warn_idle
from qct_torch.data import Case
from qct_torch.geometry import Geometry
from qct_torch.methods.traits import traits_of
from qct_torch.reconstruction.inputs import warn_of_idle_inputs
from qct_torch.reports.figures import attenuation_panel, comparison_figure, run_figure, save_figure
from qct_torch.reports.metrics import SSIM_VARIANT
from qct_torch.rounds.job import Step
from qct_torch.runs.billing import billed
from qct_torch.runs.folder import RunFolder, write_tiff
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.method_choice import as_list, entries_of, with_quicker_solver
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.simulated_scan import recorded_kernel
from qct_torch.scans import load_scan
from qct_torch.solvers.api import make_solver

_FILES = (*FILES, "figure.png", "images.tif", "truth.tif")
_OF_TRUTHS = ("metrics", "data_range", "hounsfield")


def run(job: Invocation) -> None:
    if job.config["truth"]:
        raise ValueError(f"truth= goes with a file of sinograms, which {job.file} is not")
    methods, contest = methods_of(job), contest_of(job)  # a misspelt one fails before any work
    folder = RunFolder(job.out, _FILES, job.config["overwrite"], job.inputs)
    case, scan = _measured(job, contest) if "angles" in job.config else (simulate_case(job), None)
    job = with_quicker_solver(job, case.projector)
    contest = replace(contest, solver=make_solver(job.config["solver"]))
    geometry, slices = solved_geometry(job, case)
    if scan or case.sinogram.ndim > 2:
        methods = methods_of(job, geometry)
    configs = [load_config("method", method) for method in methods.values()]
    require_methods(job, case, configs)
    size = 4 * slices * math.prod(geometry.shape)

    with folder.claim(size * (len(methods) + 1), size * len(methods)), TemporaryDirectory() as logs:
        warn_of_idle_inputs(configs, contest.solver, job.config["trainer"])
        with billed(contest.solver, planned_for(job, case, configs)):
            if isinstance(case, Case):
                for method in methods.values():
                    contest.rehearse(case, method)
            outcomes = _outcomes(job, contest, case, methods, Path(logs, "logs"))

        rows = [outcome.row(Path(job.file).name, label) for label, outcome in outcomes.items()]
        images = {label: outcome.result.image.cpu() for label, outcome in outcomes.items()}
        writers: dict[str, Any] = {
            "images.tif": partial(write_tiff, torch.stack([*images.values()]))
        }
        record = {
            "metrics": {label: outcome.scores for label, outcome in outcomes.items()},
            "timings": {label: outcome.result.seconds for label, outcome in outcomes.items()},
            "settings": {label: outcome.result.settings for label, outcome in outcomes.items()},
            "kernel": case.projector.kernel,
            "geometry": case.projector.geometry.to_dict(),
        }
        if isinstance(case, Case):
            comparison = Comparison(rows, contest.tune, title_of(job, case))
            figure = comparison_figure(comparison.title, case.truth, images, case.peak)
            writers["truth.tif"] = partial(write_tiff, case.truth)
            record |= {"peak": case.peak, "ssim_variant": SSIM_VARIANT}
        else:
            views = f"from {geometry.views} views, scored on {case.scored.projector.geometry.views}"
            comparison = Comparison(rows, contest.tune, f"{Path(job.file).name}: {views} others")
            figure = _figure(comparison, torch.stack([*images.values()]), scan)
        writers |= comparison.writers() | {"figure.png": partial(save_figure, figure)}
        folder.publish(writers, saved_config(job, case, "compare"), record, Path(logs))
    comparison.show()
    print(f"Saved in {job.out}")


def _measured(job: Invocation, contest: Contest) -> tuple[Withheld, Any]:
    """Each method is scored on measured views that it never saw."""
    warn_idle([key for key in _OF_TRUTHS if job.config[key]], "without truth=")
    options = {key: job.config[key] for key in load_config("scan", "default")}
    scan = load_scan(job.file, **options | {"views": None})
    kernel = job.config["kernel"] or recorded_kernel(job.file) or "strip"
    return withhold(scan, job.config["views"], contest.tune, kernel, job.config["backend"]), scan


def contest_of(job: Invocation) -> Contest:
    config = job.config
    tune, volume = (flag(key, config.get(key, False)) for key in ("tune", "volume"))
    seed = whole("seed", config["seed"], 0)
    metrics = {name: bind(load_config("metric", name)) for name in as_list(config["metrics"], ())}
    return Contest(tune, make_solver(config["solver"]), seed, config["trainer"], volume, metrics)


def methods_of(job: Invocation, several: Geometry | None = None) -> Methods:
    """With a geometry for `several` slices, less the unnamed methods that would not suit it."""
    listed, converged = job.config["methods"], job.config["converged_tv"]
    if several and several.is_volume and (listed == "all" or "methods" not in job.given):
        entries = entries_of("method", listed)
        listed = [entry for entry in entries if traits_of(load_config("method", entry)).volumes]
    if several and converged is None:
        converged = False
    return labelled_methods(listed, job.config["options"], job.config["prior"], converged)


def _outcomes(
    job: Invocation, contest: Contest, case: Case | Withheld, methods: Methods, log_dir: Path
) -> dict[str, Finding]:
    outcomes: dict[str, Finding] = {}
    with progress_bar("compare", visible=not job.parallel) as update:

        def follow(label: str, step: Step) -> None:
            update(len(outcomes), len(methods), f"{label}, round {step.round} of {step.rounds}")

        for number, (label, method) in enumerate(methods.items()):
            update(number, len(methods), label)
            logs = log_dir / f"{number}-{method['name']}"
            outcomes[label] = contest.outcome(case, method, partial(follow, label), logs)
        update(len(methods), len(methods), "")
    return outcomes


def _figure(comparison: Comparison, images: torch.Tensor, scan: Any) -> Figure:
    """Each method's middle slice, in the grey window of the best."""
    shown = images if images.ndim == 3 else images[:, images.shape[1] // 2]
    errors = [row["withheld_error"] for row in comparison.rows]
    best = attenuation_panel(
        shown[errors.index(min(errors))], scan.length_unit, scan.geometry.pixel_size
    )
    panels = [
        best._replace(title=f"{row['method']}, {error:.4f}", image=image)
        for row, error, image in zip(comparison.rows, errors, shown, strict=True)
    ]
    return run_figure(comparison.title, panels, [])
