"""`qct compare`: several methods on one case, in one table and one figure."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from qct_torch import checks
from qct_torch.commands.simulate import (
    planned_for,
    require_methods,
    saved_config,
    simulate_case,
    solved_geometry,
    title_of,
)
from qct_torch.config import load_config, names
from qct_torch.data import PEAK, Case
from qct_torch.methods.intake import IdleInputWarning, warn_of_idle_inputs
from qct_torch.methods.job import Step
from qct_torch.methods.traits import traits_of
from qct_torch.priors.network import as_prior
from qct_torch.runs.billing import billed
from qct_torch.runs.evaluation import Evaluation, evaluate
from qct_torch.runs.figures import comparison_figure, save_figure
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.methods import as_list, check_options, rehearse
from qct_torch.runs.metrics import SSIM_VARIANT
from qct_torch.runs.output import RunFolder, write_tiff
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.tables import METRIC_FORMATS, METRIC_TITLES, Cell, Table, write_csv
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.base import Solver

_FILES = ("table.csv", "figure.png", "images.tif", "truth.tif")


def run(job: Invocation) -> None:
    methods = _labelled_methods(job.config)
    solver = make_solver(job.config["solver"])
    folder = RunFolder(job.out, _FILES, job.config["overwrite"], job.inputs)
    case = simulate_case(job)
    if case.truth.ndim > 2:
        methods = _labelled_methods(_for_volumes(job, case))
    configs = [load_config("method", method) for method in methods.values()]
    require_methods(job, case, configs)
    size = len(methods) * case.truth.nbytes

    with folder.claim(size + case.truth.nbytes, size), tempfile.TemporaryDirectory() as log_dir:
        geometry = case.projector.geometry
        warn_of_idle_inputs(configs, solver, job.config["trainer"])
        plan = [work for config in configs for work in planned_for(job, case, config)]
        with billed(solver, plan), progress_bar("compare", visible=not job.parallel) as update:
            for method in methods.values():
                rehearse(
                    case, method, job.config["solver"], job.config["trainer"], job.config["volume"]
                )
            with warnings.catch_warnings(action="ignore", category=IdleInputWarning):
                runs = _evaluate_all(job, case, methods, solver, Path(log_dir), update)

        image_name, title = Path(job.file).name, title_of(job, case)
        images = {label: run.result.image for label, run in runs.items()}
        figure = comparison_figure(title, case.truth, images, PEAK)
        rows: list[list[object]] = [["image", "method", *METRIC_TITLES, "seconds"]]
        rows += [
            [image_name, label, *(run.scores[key] for key in METRIC_TITLES), run.result.seconds]
            for label, run in runs.items()
        ]
        logs = {
            f"logs/{log.relative_to(log_dir)}": partial(shutil.copyfile, log)
            for log in Path(log_dir).glob("*/*")
        }
        replace(folder, names=(*_FILES, *logs)).publish(
            {
                **logs,
                "table.csv": partial(write_csv, rows),
                "figure.png": partial(save_figure, figure),
                "images.tif": partial(write_tiff, torch.stack(list(images.values()))),
                "truth.tif": partial(write_tiff, case.truth),
            },
            saved_config(job, case, "compare"),
            {
                "command": "compare",
                "input": job.file,
                "metrics": {label: run.scores for label, run in runs.items()},
                "peak": PEAK,
                "ssim_variant": SSIM_VARIANT,
                "timings": {label: run.result.seconds for label, run in runs.items()},
                "settings": {label: run.result.settings for label, run in runs.items()},
                "kernel": case.projector.kernel,
                "geometry": geometry.to_dict(),
            },
        )

    _table(title, runs).show()
    print(f"Saved in {job.out}")


def _for_volumes(job: Invocation, case: Case) -> dict[str, Any]:
    """The config, less the methods that the user did not name and a volume cannot take."""
    listed = job.config["methods"]
    if solved_geometry(job, case).is_volume and (listed == "all" or "methods" not in job.given):
        entries = as_list(listed, names("method"))
        listed = [entry for entry in entries if traits_of(load_config("method", entry)).volumes]
    return job.config | {"methods": listed, "converged_tv": job.config["converged_tv"] or False}


def _labelled_methods(config: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each row's label, and its method as a name with the options that the user set."""
    listed = as_list(config["methods"], names("method"))
    entries = [entry if isinstance(entry, dict) else {"name": entry} for entry in listed]
    if not entries:
        raise ValueError(f"methods is empty. Valid: {', '.join(names('method'))}")
    chosen = [checks.one_of("method", entry.get("name"), names("method")) for entry in entries]
    lacks_converged = "tv_pdhg" in chosen and "tv_converged" not in chosen
    wanted = config["converged_tv"] is None or checks.flag("converged_tv", config["converged_tv"])
    if wanted and lacks_converged:
        entries.insert(chosen.index("tv_pdhg") + 1, {"name": "tv_converged"})
    learned = [] if config["prior"] is None else ["qubo"]
    options = check_options(config["options"], [*(entry["name"] for entry in entries), *learned])

    methods = {}
    for entry in entries:
        method = options.get(entry["name"], {}) | entry
        load_config("method", method)
        changes = (f"{key}={value}" for key, value in method.items() if key != "name")
        label = " ".join([method["name"], *changes])
        if label in methods:
            raise ValueError(f"methods lists {label} twice")
        methods[label] = method
    if learned:
        as_prior(config["prior"])  # a bad file must fail before the long work
        methods["qubo learned"] = {
            "name": "qubo",
            **options.get("qubo", {}),
            "prior": config["prior"],
        }
    return methods


def _evaluate_all(
    job: Invocation,
    case: Case,
    methods: Mapping[str, Mapping[str, Any]],
    solver: Solver,
    log_dir: Path,
    update: Callable[[int, int, str], None],
) -> dict[str, Evaluation]:
    runs: dict[str, Evaluation] = {}

    def follow(label: str, step: Step) -> None:
        update(len(runs), len(methods), f"{label}, round {step.round} of {step.rounds}")

    for label, method in methods.items():
        update(len(runs), len(methods), label)
        runs[label] = evaluate(
            case,
            method,
            solver=solver,
            seed=job.config["seed"],
            trainer=job.config["trainer"],
            log_dir=log_dir / f"{len(runs)}-{method['name']}",
            callback=partial(follow, label),
            volume=job.config["volume"],
        )
    update(len(runs), len(methods), "")
    return runs


def _table(title: str, runs: Mapping[str, Evaluation]) -> Table:
    rows = {
        label: [
            *(Cell(format(run.scores[key], style)) for key, style in METRIC_FORMATS.items()),
            Cell(f"{run.result.seconds:.3f}"),
        ]
        for label, run in runs.items()
    }
    return Table(title, ["Method", *METRIC_TITLES.values(), "Time (s)"], rows)
