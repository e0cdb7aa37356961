"""Turn a volume's finished slices into the files of a run."""

import csv
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from qct_torch.calibration.figure import calibration_figure
from qct_torch.checks import one_of
from qct_torch.reports.figures import in_planes, measurement_panels, run_figure, save_figure
from qct_torch.runs.folder import LOG, RunFolder
from qct_torch.runs.invocation import Invocation
from qct_torch.volumes.layers import Grid, Window, checked_window
from qct_torch.volumes.runner import Runner
from qct_torch.volumes.slice_store import SliceStore
from qct_torch.volumes.writers import DTYPES, LAYERS, file_names, layer_writers

FIGURE, CALIBRATION = "figure.png", "calibration.png"
_LEAST_SHARE = 256  # one part in so many of a window leaves 8 bits


@dataclass(frozen=True)
class _Stored:
    """A layer's slices, each read when it is needed."""

    store: SliceStore
    name: str
    slices: int

    def __len__(self) -> int:
        return self.slices

    def __getitem__(self, index: int) -> torch.Tensor:
        return torch.from_numpy(self.store.read(index, self.name))


def publish_volume(
    job: Invocation, folder: RunFolder, store: SliceStore, work: Runner, facts: Mapping[str, Any]
) -> str:
    """Write the run's files, with `facts` in its record. Returns a summary for the terminal."""
    source, geometry = work.source, work.source.geometry
    grid = _grid(work, job.config["vectors"] is not None)
    rows, levels, heard = [], [], []
    for record in map(store.record, range(grid.slices)):
        rows.append({**record["metrics"], "seconds": record["seconds"], **record["counts"]})
        levels.append(record["levels"])
        heard += record.get("warnings", [])
    by_slice = {key: [row[key] for row in rows] for key in rows[0]}
    seconds = sum(by_slice["seconds"])
    residuals = [value for value in by_slice["relative_residual"] if value is not None]
    metrics = {
        "relative_residual": fmean(residuals) if residuals else None,
        "rounds": fmean(by_slice["rounds"]),
        "minimum": min(by_slice["minimum"]),
        "maximum": max(by_slice["maximum"]),
    }

    window = _window(job.config, metrics["minimum"], metrics["maximum"])
    stored = job.config["format"], job.config["dtype"], window

    shown = grid.slices // 2
    layers, record = store.layers(shown), store.record(shown)
    title = (
        f"{Path(job.file).name}: {grid.shape[0]}×{grid.shape[1]}, "
        f"{geometry.views} views, {record['settings']['method']}"
    )
    row = work.shown_row(shown)
    panels = measurement_panels(
        source.read(row, row + 1).sinogram[0],
        {name: torch.from_numpy(layer) for name, layer in layers.items()},
        grid.unit,
        grid.pixel_size,
    )
    if grid.slices > 1:
        sinogram, *flat = panels
        volumes = (_Stored(store, name, grid.slices) for name in LAYERS if name in layers)
        spacings = repeat(grid.slice_spacing / grid.pixel_size)
        panels = [*chain.from_iterable(map(in_planes, flat, volumes, spacings)), sinogram]
    place = f", slice {shown} of 0 to {grid.slices - 1}" if grid.slices > 1 else ""
    place += f", {work.box}" if work.region else ""
    figure = run_figure(title + place, panels, record["history"], 3 * (grid.slices > 1))

    with tempfile.TemporaryDirectory() as log_dir:
        known = [{key: value for key, value in row.items() if value is not None} for row in rows]
        write_log(known, job.config["trainer"]["loggers"], log_dir)
        folder.publish(
            {
                **layer_writers(store.read, layers, grid, *stored),
                **figure_writers(figure, source.calibration),
            },
            replace(job, out=folder.path).saved_config("reconstruct"),
            {
                "metrics": metrics,
                **facts,
                "timings": {**facts["timings"], "reconstruction": seconds},
                "settings": record["settings"],
                "kernel": work.projector.kernel,
                "slices": grid.slices,
                "length_unit": grid.unit,
                "slice_spacing": grid.slice_spacing,
                "region": work.region and [[at.start, at.stop] for at in work.box],
                "dtype": job.config["dtype"],
                "window": window,
                "preprocessing": source.steps,
                "calibration": source.calibration,
                "counts": {name: sum(by_slice[name]) for name in record["counts"]},
                "geometry": geometry.to_dict(),
                "residual_views": work.scored_views,
                "by_slice": by_slice,
                "levels": levels if "labels" in layers else None,
                "shown_slice": shown,
                "history": record["history"],
                "warnings": heard,
            },
            Path(log_dir),
        )
    fit = f"  relative residual {metrics['relative_residual']:.3g}" if residuals else ""
    if job.config["dtype"] == "uint16":
        fit += f"\n0 to 65535 stand for {window[0]:.6g} to {window[1]:.6g}"
    return (
        f"{title}\n{grid.slices} slice{'s' * (grid.slices > 1)} in {seconds:.2f} s"
        f"{fit}\nSaved in {folder.path}"
    )


def figure_writers(figure: Figure, found: Mapping[str, Any]) -> dict[str, Callable[[Path], None]]:
    """For the main figure, and for that of the calibration if it `found` a flaw."""
    figures = {FIGURE: figure}
    if any(own["kept"] for own in found.values()):
        figures[CALIBRATION] = calibration_figure(found)
    return {name: partial(save_figure, own) for name, own in figures.items()}


def _grid(work: Runner, has_own_frame: bool) -> Grid:
    """z rises towards the first slice, unless the user's vectors say where it points."""
    source, (rows, cols), (x, y) = work.source, work.box, work.source.geometry.corner
    size, wanted = source.geometry.pixel_size, source.wanted
    spacing = source.slice_spacing or size
    height = float(wanted[0] * spacing / max(1, np.gcd.reduce(np.diff(wanted))))
    if has_own_frame:
        height = (source.geometry.slices - 1) / 2 * size - height
    origin = (x + cols.start) * size, (y - rows.start) * size, -height
    descends = bool(wanted[-1] >= wanted[0]) != has_own_frame
    return Grid(work.slices, work.box.shape, size, spacing, source.length_unit, origin, descends)


def _window(config: Mapping[str, Any], least: float, most: float) -> Window:
    low, high = checked_window(config["window"]) or (least, most if most > least else least + 1)
    if config["dtype"] == "uint16" and (most < low or least > high):
        raise ValueError(
            f"window=[{low:g},{high:g}] misses all of the image's values, which run from "
            f"{least:g} to {most:g}. Repeat the command with another, or none"
        )
    if config["dtype"] == "uint16" and 0 < most - least < (high - low) / _LEAST_SHARE:
        warnings.warn(
            f"The image's values, from {least:g} to {most:g}, fill so little of window=[{low:g},"
            f"{high:g}] that detail is lost. It is in attenuation per unit of length, not in HU.",
            stacklevel=2,
        )
    return low, high


def check_files(config: Mapping[str, Any]) -> tuple[str, ...]:
    """The names that a run may write. It raises before long work if they could not be written."""
    one_of("dtype", config["dtype"], DTYPES)
    checked_window(config["window"])
    check_log(config["trainer"]["loggers"])
    return *file_names(config["format"]), FIGURE, CALIBRATION, LOG


def check_log(choices: Any) -> None:
    """Raise before long work if `trainer.loggers` could not be made after it."""
    if choices not in ([], ["csv"]):
        from qct_torch.learning.trainer import check_loggers

        check_loggers(choices)


def write_log(rows: Sequence[Mapping[str, float]], choices: Any, log_dir: str) -> None:
    """A row for each slice. The usual CSV file needs no Lightning."""
    if choices == ["csv"]:
        with (Path(log_dir) / "metrics.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, sorted({"step"}.union(*rows)))
            writer.writeheader()
            writer.writerows({**row, "step": index} for index, row in enumerate(rows))
    elif choices:
        from qct_torch.learning.trainer import make_loggers

        for logger in make_loggers(choices, log_dir):
            for index, row in enumerate(rows):
                logger.log_metrics(dict(row), index)
            logger.finalize("success")
