"""`qct compare`: several methods on one case, in one table and one figure."""

import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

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
from qct_torch.comparing.withheld import Withheld
from qct_torch.config import load_config, names
from qct_torch.data import PEAK, Case
from qct_torch.geometry import Geometry
from qct_torch.methods.intake import warn_of_idle_inputs
from qct_torch.methods.job import Step
from qct_torch.methods.traits import traits_of
from qct_torch.runs.billing import billed
from qct_torch.runs.figures import comparison_figure, save_figure
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.methods import as_list, rehearse
from qct_torch.runs.metrics import SSIM_VARIANT
from qct_torch.runs.output import RunFolder, write_tiff
from qct_torch.runs.progress import progress_bar
from qct_torch.solvers.api import make_solver

_FILES = (*FILES, "figure.png", "images.tif", "truth.tif")


def run(job: Invocation) -> None:
    methods, contest = methods_of(job), contest_of(job)
    folder = RunFolder(job.out, _FILES, job.config["overwrite"], job.inputs)
    case = simulate_case(job)
    if case.truth.ndim > 2:
        methods = methods_of(job, solved_geometry(job, case))
    configs = [load_config("method", method) for method in methods.values()]
    require_methods(job, case, configs)
    size = len(methods) * case.truth.nbytes

    with folder.claim(size + case.truth.nbytes, size), tempfile.TemporaryDirectory() as log_dir:
        warn_of_idle_inputs(configs, contest.solver, job.config["trainer"])
        plan = [work for config in configs for work in planned_for(job, case, config)]
        with billed(contest.solver, plan):
            rehearse_all(job, case, methods)
            outcomes = outcomes_of(job, contest, case, methods, Path(log_dir))

        rows = [outcome.row(Path(job.file).name, label) for label, outcome in outcomes.items()]
        comparison = Comparison(rows, contest.tune, title_of(job, case))
        images = {label: outcome.result.image for label, outcome in outcomes.items()}
        figure = comparison_figure(comparison.title, case.truth, images, PEAK)
        logs = {
            f"logs/{log.relative_to(log_dir)}": partial(shutil.copyfile, log)
            for log in Path(log_dir).glob("*/*")
        }
        replace(folder, names=(*_FILES, *logs)).publish(
            {
                **logs,
                **comparison.writers(),
                "figure.png": partial(save_figure, figure),
                "images.tif": partial(write_tiff, torch.stack(list(images.values()))),
                "truth.tif": partial(write_tiff, case.truth),
            },
            saved_config(job, case, "compare"),
            record_of(job, case, outcomes) | {"peak": PEAK, "ssim_variant": SSIM_VARIANT},
        )

    comparison.show()
    print(f"Saved in {job.out}")


def contest_of(job: Invocation) -> Contest:
    config = job.config
    tune, volume = (flag(key, config.get(key, False)) for key in ("tune", "volume"))
    seed = whole("seed", config["seed"], 0)
    return Contest(tune, make_solver(config["solver"]), seed, config["trainer"], volume)


def methods_of(job: Invocation, several: Geometry | None = None) -> Methods:
    """With a geometry for `several` slices, less the unnamed methods that would not suit it."""
    listed, converged = job.config["methods"], job.config["converged_tv"]
    if several and several.is_volume and (listed == "all" or "methods" not in job.given):
        entries = as_list(listed, names("method"))
        listed = [entry for entry in entries if traits_of(load_config("method", entry)).volumes]
    if several and converged is None:
        converged = False
    return labelled_methods(listed, job.config["options"], job.config["prior"], converged)


def rehearse_all(job: Invocation, case: Case, methods: Methods) -> None:
    for method in methods.values():
        rehearse(case, method, *(job.config[key] for key in ("solver", "trainer", "volume")))


def outcomes_of(
    job: Invocation,
    contest: Contest,
    case: Case | Withheld,
    methods: Methods,
    log_dir: Path | None = None,
) -> dict[str, Finding]:
    outcomes: dict[str, Finding] = {}
    with progress_bar("compare", visible=not job.parallel) as update:

        def follow(label: str, step: Step) -> None:
            update(len(outcomes), len(methods), f"{label}, round {step.round} of {step.rounds}")

        for number, (label, method) in enumerate(methods.items()):
            update(number, len(methods), label)
            logs = log_dir and log_dir / f"{number}-{method['name']}"
            outcomes[label] = contest.outcome(case, method, partial(follow, label), logs)
        update(len(methods), len(methods), "")
    return outcomes


def record_of(
    job: Invocation, case: Case | Withheld, outcomes: Mapping[str, Finding]
) -> dict[str, Any]:
    return {
        "command": "compare",
        "input": job.file,
        "metrics": {label: outcome.scores for label, outcome in outcomes.items()},
        "timings": {label: outcome.result.seconds for label, outcome in outcomes.items()},
        "settings": {label: outcome.result.settings for label, outcome in outcomes.items()},
        "kernel": case.projector.kernel,
        "geometry": case.projector.geometry.to_dict(),
    }
