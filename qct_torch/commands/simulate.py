"""`qct simulate`: project a known image, reconstruct it and score the result."""

import math
import shutil
import tempfile
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qct_torch.checks import flag
from qct_torch.config import load_config, warn_idle
from qct_torch.data import PEAK, Case, simulate
from qct_torch.data.protocol import Protocol, named
from qct_torch.geometry import Geometry, SliceStack
from qct_torch.methods.cost import require_arrays
from qct_torch.methods.intake import require_geometry
from qct_torch.methods.job import Step
from qct_torch.methods.traits import cost_of
from qct_torch.runs import metrics
from qct_torch.runs.billing import billed, planned
from qct_torch.runs.evaluation import evaluate
from qct_torch.runs.figures import save_figure, simulation_figure, simulation_panels
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.methods import as_list, chosen_method
from qct_torch.runs.output import LOG, RunFolder, write_tiff
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.simulated_scan import save_simulated_scan
from qct_torch.runs.stacks import Grid, file_names, layer_writers, layers_of
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.dwave.paid import Work


def run(job: Invocation) -> None:
    config = job.config
    names = (*file_names("tiff"), "truth.tif", "scan.npz", "figure.png", LOG)
    folder = RunFolder(job.out, names, config["overwrite"], job.inputs)
    chosen = chosen_method(config)
    method = chosen["name"]
    beside = [load_config("method", name) for name in as_list(config["beside"] or [], ())]
    solver = make_solver(config["solver"])

    began = time.perf_counter()
    case, volume = simulate_case(job, [chosen, *beside]), config["volume"]
    simulation_seconds = time.perf_counter() - began
    size = 3 * case.truth.nbytes + 2 * case.sinogram.nbytes

    # The logs wait aside, so that they arrive with the rest of the run or not at all.
    with folder.claim(size, case.truth.nbytes), tempfile.TemporaryDirectory() as log_dir:
        plan = planned_for(job, case, chosen)
        with billed(solver, plan), progress_bar(method, visible=not job.parallel) as update:

            def follow(step: Step) -> None:
                psnr = step.values.get("psnr")
                update(step.round, step.rounds, "" if psnr is None else f"{psnr:.2f} dB")

            evaluation = evaluate(
                case,
                chosen,
                solver=solver,
                seed=config["seed"],
                trainer=config["trainer"],
                log_dir=log_dir,
                callback=follow,
                volume=volume,
            )
            rounds = max(1, len(evaluation.history))
            update(rounds, rounds, f"{evaluation.scores['psnr']:.2f} dB")

        result, scores, history = evaluation.result, evaluation.scores, evaluation.history
        geometry = case.projector.geometry
        title = f"{title_of(job, case)}, {method}"
        others = {o["name"]: evaluate(case, o, volume=volume).result.image for o in beside}
        curves = history if history and "psnr" in history[0] else []
        panels = simulation_panels(case.truth, others, result, PEAK)
        figure = simulation_figure(title, panels, curves)
        logs = {log.name: partial(shutil.copyfile, log) for log in Path(log_dir).iterdir()}
        rows, cols = geometry.shape[-2:]
        layers = {name: layer.reshape(-1, rows, cols) for name, layer in layers_of(result).items()}
        grid = Grid(len(layers["image"]), (rows, cols))
        replace(folder, names=(*folder.names, *logs)).publish(
            {
                **logs,
                **layer_writers(lambda index, name: layers[name][index], layers, grid, "tiff"),
                "scan.npz": partial(save_simulated_scan, case),
                "truth.tif": partial(write_tiff, case.truth),
                "figure.png": partial(save_figure, figure),
            },
            saved_config(job, case, "simulate"),
            {
                "command": "simulate",
                "input": job.file,
                "metrics": scores,
                "peak": PEAK,
                "ssim_variant": metrics.SSIM_VARIANT,
                "timings": {"simulation": simulation_seconds, "reconstruction": result.seconds},
                "settings": result.settings,
                "kernel": case.projector.kernel,
                "geometry": geometry.to_dict(),
                "history": history,
            },
        )

    print(
        f"{title}\n"
        f"PSNR {scores['psnr']:.2f} dB  SSIM {scores['ssim']:.4f}  NRMSE {scores['nrmse']:.3g}  "
        f"in {result.seconds:.2f} s\n"
        f"Saved in {job.out}"
    )


def simulate_case(
    job: Invocation, methods: Iterable[Mapping[str, Any]] = (), image: Any = None
) -> Case:
    """Build the case from the top level of the job's config, and see that `methods` can take it."""
    options = Protocol.keys_in(job.config)
    if "beam" in job.given and "stack" not in job.given:
        options["stack"] = True
    case = simulate(
        job.file if image is None else image,
        job.choices["case"],
        seed=job.config["seed"],
        **options,
    )
    if flag("volume", job.config["volume"]) and case.truth.ndim == 2:
        warn_idle(["volume"], "on a single slice")
    require_methods(job, case, methods)
    return case


def require_methods(job: Invocation, case: Case, methods: Iterable[Mapping[str, Any]]) -> None:
    geometry = solved_geometry(job, case)
    for method in methods:
        require_geometry(method, geometry)
        if job.config.get("trainer", {}).get("accelerator", "cpu") == "cpu":
            require_arrays(cost_of(method, geometry), geometry, case.sinogram.dtype)


def solved_geometry(job: Invocation, case: Case) -> Geometry:
    """What a method takes at once: one slice, or the whole volume."""
    geometry, is_joined = case.projector.geometry, case.is_stack and job.config["volume"]
    return SliceStack.of(geometry, len(case.truth)) if is_joined else geometry


def planned_for(job: Invocation, case: Case, method: Mapping[str, Any]) -> list[Work]:
    shape = solved_geometry(job, case).shape
    return planned(method, shape, case.truth.numel() // math.prod(shape))


def title_of(job: Invocation, case: Case) -> str:
    views = case.projector.geometry.views
    return f"{Path(job.file).name}: {named(case.truth.shape)}, {views} views"


def saved_config(job: Invocation, case: Case, command: str) -> dict[str, Any]:
    """A replay leaves out beam=fan, as a default, so the stack that it implied is spelt out."""
    return job.saved_config(command) | ({"stack": True} if case.is_stack else {})
