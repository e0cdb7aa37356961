"""`qct compare SCAN`: score each method on measured views that it never saw."""

from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

from qct_torch.commands.compare import contest_of, methods_of, outcomes_of, record_of
from qct_torch.comparing.summary import FILES, Comparison
from qct_torch.comparing.withheld import withhold
from qct_torch.config import load_config
from qct_torch.geometry import SliceStack
from qct_torch.methods.intake import require_geometry
from qct_torch.runs.billing import billed, planned
from qct_torch.runs.figures import attenuation_panel, run_figure, save_figure
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.output import RunFolder, write_tiff
from qct_torch.runs.simulated_scan import recorded_kernel
from qct_torch.scans import Scan, load_scan


def run(job: Invocation) -> None:
    config, contest = job.config, contest_of(job)
    methods_of(job)  # a misspelt one fails before the scan is read
    options = {key: config[key] for key in load_config("scan", "default")}
    scan = load_scan(job.file, **options | {"views": None})
    kernel = config["kernel"] or recorded_kernel(job.file) or "strip"
    case = withhold(scan, config["views"], contest.tune, kernel, config["backend"])
    geometry, slices = case.projector.geometry, 1
    if scan.sinogram.ndim == 3 and not geometry.is_volume:
        slices = len(scan.sinogram)
        if contest.volume:
            geometry, slices = SliceStack.of(geometry, slices), 1
    methods = methods_of(job, geometry)
    configs = [load_config("method", method) for method in methods.values()]
    for method in configs:
        require_geometry(method, geometry)

    names = (*FILES, "figure.png", "images.tif")
    folder = RunFolder(job.out, names, config["overwrite"], job.inputs)
    size = 4 * len(methods) * slices * torch.Size(geometry.shape).numel()
    with folder.claim(size, size):
        plan = [work for method in configs for work in planned(method, geometry.shape, slices)]
        with billed(contest.solver, plan):
            outcomes = outcomes_of(job, contest, case, methods)
        name, judging = Path(job.file).name, case.scored.projector.geometry.views
        title = f"{name}: from {geometry.views} views, scored on {judging} others"
        rows = [outcome.row(name, label) for label, outcome in outcomes.items()]
        comparison = Comparison(rows, contest.tune, title)
        images = torch.stack([outcome.result.image.cpu() for outcome in outcomes.values()])
        writers = comparison.writers() | {
            "figure.png": partial(save_figure, _figure(comparison, images, scan)),
            "images.tif": partial(write_tiff, images),
        }
        folder.publish(writers, job.saved_config("compare"), record_of(job, case, outcomes))
    comparison.show()
    print(f"Saved in {job.out}")


def _figure(comparison: Comparison, images: torch.Tensor, scan: Scan) -> Figure:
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
