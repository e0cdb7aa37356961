"""`qct simulate`: project a known image, reconstruct it and score the result."""

import math
import tempfile
import time
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from qct_torch.checks import flag
from qct_torch.comparing.evaluation import evaluate
from qct_torch.config import load_config, warn_idle
from qct_torch.data import Case, simulate
from qct_torch.data.protocol import Protocol, named
from qct_torch.geometry import Geometry
from qct_torch.methods.traits import cost_of
from qct_torch.reconstruction.inputs import require_geometry
from qct_torch.reconstruction.memory_plan import Budget
from qct_torch.reports import metrics
from qct_torch.reports.figures import save_figure, simulation_figure, simulation_panels
from qct_torch.rounds.job import Step
from qct_torch.runs.billing import billed, planned
from qct_torch.runs.folder import LOG, RunFolder, write_tiff
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.method_choice import as_list, chosen_method, with_quicker_solver
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.simulated_scan import save_simulated_scan
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.dwave.paid import Work
from qct_torch.volumes.writers import Grid, file_names, layer_writers, layers_of


def run(job: Invocation) -> None:
    config = job.config
    names = (*file_names("tiff"), "truth.tif", "scan.npz", "figure.png", LOG)
    folder = RunFolder(job.out, names, config["overwrite"], job.inputs)
    chosen = chosen_method(config)
    method = chosen["name"]
    beside = [load_config("method", name) for name in as_list(config["beside"] or [], ())]
    make_solver(config["solver"])  # which refuses a wrong option before the work

    began = time.perf_counter()
    case, volume = simulate_case(job, [chosen, *beside]), config["volume"]
    simulation_seconds = time.perf_counter() - began
    job = with_quicker_solver(job, case.projector)
    solver = make_solver(job.config["solver"])
    size = 3 * case.truth.nbytes + 2 * case.sinogram.nbytes

    # The logs wait aside, so that they arrive with the rest of the run or not at all.
    with folder.claim(size, case.truth.nbytes), tempfile.TemporaryDirectory() as log_dir:
        plan = planned_for(job, case, [chosen])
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
        panels = simulation_panels(case.truth, others, result, case.peak)
        figure = simulation_figure(title, panels, curves)
        rows, cols = geometry.shape[-2:]
        layers = {name: layer.reshape(-1, rows, cols) for name, layer in layers_of(result).items()}
        grid = Grid(len(layers["image"]), (rows, cols))
        folder.publish(
            {
                **layer_writers(lambda index, name: layers[name][index], layers, grid, "tiff"),
                "scan.npz": partial(save_simulated_scan, case),
                "truth.tif": partial(write_tiff, case.truth),
                "figure.png": partial(save_figure, figure),
            },
            saved_config(job, case, "simulate"),
            {
                "metrics": scores,
                "peak": case.peak,
                "ssim_variant": metrics.SSIM_VARIANT,
                "timings": {"simulation": simulation_seconds, "reconstruction": result.seconds},
                "settings": result.settings,
                "kernel": case.projector.kernel,
                "geometry": geometry.to_dict(),
                "history": history,
            },
            Path(log_dir),
        )

    in_hu = f"RMSE {scores['rmse_hu']:.1f} HU  " if "rmse_hu" in scores else ""
    print(
        f"{title}\n"
        f"PSNR {scores['psnr']:.2f} dB  SSIM {scores['ssim']:.4f}  NRMSE {scores['nrmse']:.3g}  "
        f"{in_hu}in {result.seconds:.2f} s\n"
        f"Saved in {job.out}"
    )


def simulate_case(
    job: Invocation, methods: Iterable[Mapping[str, Any]] = (), image: Any = None, **more: Any
) -> Case:
    """Build the case from the top level of the job's config, and see that `methods` can take it."""
    options = Protocol.keys_in(job.config)
    if "beam" in job.given and "stack" not in job.given:
        options["stack"] = True
    case = simulate(
        job.file if image is None else image,
        job.choices["case"],
        seed=job.config["seed"],
        **options | more,
    )
    if flag("volume", job.config["volume"]) and case.truth.ndim == 2:
        warn_idle(["volume"], "on a single slice")
    require_methods(job, case, methods)
    return case


def require_methods(job: Invocation, case: Any, methods: Iterable[Mapping[str, Any]]) -> None:
    geometry, rays = solved_geometry(job, case)[0], case.sinogram
    for method in methods:
        require_geometry(method, geometry)
        if job.config.get("trainer", {}).get("accelerator", "cpu") == "cpu":
            Budget(cost_of(method, geometry), rays.dtype, rays.device).require(geometry)


def solved_geometry(job: Invocation, case: Any) -> tuple[Geometry, int]:
    """What a method takes at once, one slice or the whole volume, and how many of those."""
    geometry = case.projector.geometry
    slices = case.sinogram.numel() // math.prod(geometry.sinogram_shape)
    is_joined = job.config["volume"] and case.sinogram.ndim > len(geometry.shape)
    return (geometry.stacked(slices), 1) if is_joined else (geometry, slices)


def planned_for(job: Invocation, case: Any, methods: Iterable[Mapping[str, Any]]) -> list[Work]:
    geometry, slices = solved_geometry(job, case)
    return [work for method in methods for work in planned(method, geometry.shape, slices)]


def title_of(job: Invocation, case: Case) -> str:
    views = case.projector.geometry.views
    return f"{Path(job.file).name}: {named(case.truth.shape)}, {views} views"


def saved_config(job: Invocation, case: Any, command: str) -> dict[str, Any]:
    """A replay leaves out beam=fan, as a default, so the stack that it implied is spelt out."""
    return job.saved_config(command) | ({"stack": True} if getattr(case, "is_stack", False) else {})
