"""A first look at a scan: a projection, a sinogram, the bad pixels and the centre of rotation."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage
from torch import Tensor

from qct_torch.operators.binning import binned
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.reconstruction.any_orbit import CoarseScan
from qct_torch.reports.display import window
from qct_torch.reports.figures import draw_image, set_title
from qct_torch.scans import Scan
from qct_torch.volumes.runner import Runner

_STEPS = (-2, -1, 0, 1, 2)
_BINS_A_STEP = 256  # a wider detector gets steps of more than one bin
_MOST_SIDE, _MOST_VIEWS, _DETAIL = 1024, 900, 128
_MOST_MARKS = 2000
_CHOSEN = "tab:green"


def inspection_figure(
    name: str, work: Runner, rows: Scan, projection: np.ndarray, is_bad: np.ndarray
) -> Figure:
    """The sinogram is that of the first of these detector `rows`."""
    slices = _trial_slices(work, rows)
    has_details = len(slices) > 1 and max(slices[0][1].shape) > 2 * _DETAIL
    figure = Figure((15, 7.4 + 3 * has_details), layout="constrained")
    set_title(figure, Path(name).absolute().name)
    above, below = figure.subfigures(
        2, 1, squeeze=False, height_ratios=(4, 3.4 + 3 * has_details)
    ).flat
    first, second, third = above.subplots(1, 3)
    _draw_detector(first, third, projection, is_bad)
    sinogram = rows.sinogram[0]
    low, high = window(sinogram)
    shown = second.imshow(sinogram.numpy(), "gray", aspect="auto", vmin=low, vmax=high)
    second.set(title="Sinogram, with all corrections", xlabel="Bin", ylabel="View")
    above.colorbar(shown, label="Line integral")

    middle = slices[len(slices) // 2][1]
    parts = [np.s_[:, :], _detail(middle)] if has_details else [np.s_[:, :]]
    greys = window(middle)
    cells = below.subplots(len(parts), len(slices), squeeze=False)
    for column, (title, image), step in zip(cells.T, slices, _STEPS, strict=False):
        for axes, part, text in zip(column, parts, (title, ""), strict=False):
            draw_image(axes, text, image[part], "gray", *greys)
            if step == 0:
                axes.title.set(color=_CHOSEN, weight="bold")
                axes.spines[:].set(color=_CHOSEN, linewidth=3)
    if len(slices) > 1:
        _number_pixels(cells[0, 0], *work.geometry.shape[-2:])
        below.suptitle("FBP at five centres of rotation. The true one gives the sharpest slice.")
    if has_details:
        cells[1, 0].set_ylabel("Enlarged")
    return figure


def _number_pixels(axes: Any, rows: int, cols: int) -> None:
    """As `region=` counts them, also where the slice is drawn with larger ones."""
    axes.images[0].set_extent((-0.5, cols - 0.5, rows - 0.5, -0.5))
    axes.set(xlabel="Column", ylabel="Row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_detector(view: Any, faults: Any, projection: np.ndarray, is_bad: np.ndarray) -> None:
    rows, bins = np.nonzero(is_bad)
    view.set(title="First projection", xlabel="Bin")
    faults.set(title=f"Bad pixels: {len(rows):,}", xlabel="Bin", ylabel="Detector row")
    if len(projection) < 8:
        view.plot(projection.T, lw=0.8)
        view.set_ylabel("Line integral")
        view.legend([f"Detector row {row}" for row in range(len(projection))])
    else:
        low, high = window(torch.from_numpy(projection))
        view.imshow(projection, "gray", aspect="auto", vmin=low, vmax=high)
        view.set_ylabel("Detector row")
    faults.imshow(is_bad, ListedColormap(["white", "tab:red"]), aspect="auto", vmin=0, vmax=1)
    faults.locator_params(integer=True, min_n_ticks=1)
    every = 1 + len(rows) // _MOST_MARKS  # a lone pixel would be too small to see
    faults.plot(bins[::every], rows[::every], "s", color="tab:red", ms=2.5)


def _trial_slices(work: Runner, rays: Scan) -> list[tuple[str, Tensor]]:
    """Each with its title. A cone is seen in its orbit's plane, where one row makes a slice."""
    source = work.source
    scan: Any = source.geometry
    if not scan.is_known:
        image = CoarseScan(scan, source.detector_rows).fitted(scan).image[0]
        title = "A coarse slice. The axis is not searched for on this orbit."
        return [(title, image[len(image) // 2] if scan.is_volume else image)]
    if scan.is_volume:
        row = min(max(0, round(scan.axial[1])), len(source) - 1)
        rays = source.rays(row, row + 1)
    views = slice(None, None, math.ceil(scan.views / _MOST_VIEWS))
    weights = None if rays.weights is None else rays.weights[:1, views]
    plane = binned(scan.plane.with_views(views), math.ceil(scan.side / _MOST_SIDE), 1)
    chosen = next(step["offset"] for step in source.steps if step["name"] == "axis")

    def trial(step: int) -> tuple[str, Tensor]:
        bins = step * math.ceil(scan.bins / _BINS_A_STEP)
        moved = replace(plane, offset=plane.offset + bins)
        image = filtered_backprojection(rays.sinogram[:1, views], moved, weights, "hann")[0]
        return f"offset={chosen + bins * source.binning:g}" + " (chosen)" * (not step), image

    return [*map(trial, _STEPS)]


def _detail(image: Tensor) -> tuple[slice, slice]:
    """The square with the most edges, away from the image's border."""
    slopes = ndimage.gaussian_gradient_magnitude(image.numpy(), 2) ** 2
    margins = [side // 4 for side in image.shape]
    inner = ndimage.uniform_filter(slopes, _DETAIL // 2)[
        tuple(slice(own, -own or None) for own in margins)
    ]
    row, col = np.add(np.unravel_index(inner.argmax(), inner.shape), margins) - _DETAIL // 2
    return np.s_[max(0, row) : row + _DETAIL, max(0, col) : col + _DETAIL]
