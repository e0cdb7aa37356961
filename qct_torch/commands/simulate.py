"""`qct simulate`: project a known image, reconstruct it and score the result."""

import shutil
import tempfile
import time
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from qct_torch.config import load_config
from qct_torch.data import PEAK, Case, simulate
from qct_torch.data.protocol import Protocol
from qct_torch.methods.cost import require_arrays
from qct_torch.methods.job import Step
from qct_torch.methods.traits import cost_of
from qct_torch.runs import metrics
from qct_torch.runs.billing import billed, planned
from qct_torch.runs.evaluation import evaluate
from qct_torch.runs.figures import run_figure, save_figure, simulation_panels
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.methods import as_list, chosen_method
from qct_torch.runs.output import LOG, RunFolder, write_tiff
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.simulated_scan import save_simulated_scan
from qct_torch.runs.stacks import Grid, file_names, layer_writers, layers_of
from qct_torch.solvers.api import make_solver


def run(job: Invocation) -> None:
    config = job.config
    names = (*file_names("tiff"), "truth.tif", "scan.npz", "figure.png", LOG)
    folder = RunFolder(job.out, names, config["overwrite"], job.inputs)
    chosen = chosen_method(config)
    method = chosen["name"]
    beside = [load_config("method", name) for name in as_list(config["beside"] or [], ())]
    solver = make_solver(config["solver"])

    began = time.perf_counter()
    case = simulate_case(job, [chosen, *beside])
    simulation_seconds = time.perf_counter() - began
    size = 3 * case.truth.nbytes + 2 * case.sinogram.nbytes

    # The logs wait aside, so that they arrive with the rest of the run or not at all.
    with folder.claim(size, case.truth.nbytes), tempfile.TemporaryDirectory() as log_dir:
        plan = planned(chosen, case.projector.geometry.shape)
        with billed(solver, plan), progress_bar(method, visible=not job.parallel) as update:

            def follow(step: Step) -> None:
                update(step.round, step.rounds, f"{step.values['psnr']:.2f} dB")

            evaluation = evaluate(
                case,
                chosen,
                solver=solver,
                seed=config["seed"],
                trainer=config["trainer"],
                log_dir=log_dir,
                callback=follow,
            )
            rounds = max(1, len(evaluation.history))
            update(rounds, rounds, f"{evaluation.scores['psnr']:.2f} dB")

        result, scores, history = evaluation.result, evaluation.scores, evaluation.history
        geometry = case.projector.geometry
        rows, cols = geometry.shape
        title = f"{Path(job.file).name}: {rows}×{cols}, {geometry.views} views, {method}"
        others = {other["name"]: evaluate(case, other).result.image for other in beside}
        figure = run_figure(title, simulation_panels(case.truth, others, result, PEAK), history)
        logs = {log.name: partial(shutil.copyfile, log) for log in Path(log_dir).iterdir()}
        layers, grid = layers_of(result), Grid(1, geometry.shape)
        replace(folder, names=(*folder.names, *logs)).publish(
            {
                **logs,
                **layer_writers(lambda _, name: layers[name], layers, grid, "tiff"),
                "scan.npz": partial(save_simulated_scan, case),
                "truth.tif": partial(write_tiff, case.truth),
                "figure.png": partial(save_figure, figure),
            },
            job.saved_config("simulate"),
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


def simulate_case(job: Invocation, methods: Iterable[Mapping[str, Any]] = ()) -> Case:
    """Build the case from the top level of the job's config, and see that `methods` can take it."""
    options = {field.name: job.config[field.name] for field in fields(Protocol)}
    case = simulate(job.file, job.choices["case"], seed=job.config["seed"], **options)
    geometry = case.projector.geometry
    for method in methods if job.config["trainer"]["accelerator"] == "cpu" else ():
        require_arrays(cost_of(method, geometry), geometry, case.sinogram.dtype)
    return case
