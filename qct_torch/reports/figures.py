"""The figures of one run and of a comparison."""

import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch.nn import functional

from qct_torch.reports.display import draw_scale_bar, middle_planes, window
from qct_torch.reports.metrics import psnr

if TYPE_CHECKING:
    from qct_torch.reconstruction.result import Reconstruction

_ERROR_RANGE = 1000  # the peak over the smallest error that a comparison tells from zero
_MOST_COLUMNS, _MOST_SLICES = 5, 4
_IS_RIGHT = "That the label is right"
_CURVES = {"psnr": ("PSNR (dB)", "tab:blue"), "residual": ("Residual norm", "tab:orange")}


class Panel(NamedTuple):
    """An image and the values at the ends of its colour scale."""

    title: str
    image: torch.Tensor
    low: float
    high: float
    colours: str = "gray"
    stretched: bool = False  # to a square, as suits a sinogram
    unit: str = "Value"  # of its values
    pixel: tuple[float, str] = (1.0, "px")  # a pixel's side, and the unit of that
    aspect: float = 1.0  # a pixel's height over its width


def run_figure(
    title: str, panels: Sequence[Panel], history: Sequence[Mapping[str, Any]], columns: int = 0
) -> Figure:
    """Draw the panels and, if the history has a "psnr" or a "residual", the convergence."""
    curves = [key for key in _CURVES if history and key in history[0]]
    count = len(panels) + bool(curves)
    columns = columns or (count if count <= _MOST_COLUMNS else -(-count // 2))
    rows = -(-count // columns)
    figure = Figure(figsize=(3.9 * columns, 3.3 * rows + 0.4), layout="constrained")
    set_title(figure, title)
    places: list[Any] = list(range(1, count + 1))
    if curves and rows > 2:  # they take the rest of the last row
        places[-1] = (count, rows * columns)
    cells = [figure.add_subplot(rows, columns, place) for place in places]
    for axes, panel in zip(cells, panels, strict=False):
        draw_image(axes, panel.title, panel.image, panel.colours, panel.low, panel.high)
        if panel.stretched:
            axes.set(aspect="auto", box_aspect=1, xlabel="Bin", ylabel="View")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(4, integer=True))
        else:
            axes.set_aspect(panel.aspect)
            draw_scale_bar(axes, *panel.pixel)
        ticks = None if panel.image.is_floating_point() else MaxNLocator(integer=True)
        bar = axes.inset_axes((1.03, 0, 0.04, 1))
        figure.colorbar(axes.images[0], cax=bar, ticks=ticks, label=panel.unit)
    if curves:
        _draw_convergence(cells[-1], history, curves)
    return figure


def planes_panels(
    title: str, volume: Any, low: float, high: float, spacing: float = 1.0, **style: Any
) -> list[Panel]:
    """Three orthogonal planes through the middle, which fill a row of `run_figure(columns=3)`.

    Args:
        volume: A tensor, or any sequence of slices.
        spacing: Of the slices, in pixels.
        style: Other fields of `Panel`.
    """
    return [
        Panel(f"{title}, {name}", image, low, high, aspect=aspect, **style)
        for name, image, aspect in middle_planes(volume, spacing)
    ]


def uncertainty_panel(spread: torch.Tensor) -> Panel:
    return Panel("Uncertainty", spread, 0, window(spread)[1] or 1.0, "magma")


def labels_panel(labels: torch.Tensor) -> Panel:
    return Panel("Labels", labels, 0, int(labels.max()) or 1, "viridis", unit="Material")


def attenuation_panel(image: torch.Tensor, unit: str | None, pixel_size: float) -> Panel:
    unit = (unit or ("px" if pixel_size == 1 else "a.u.")).replace("um", "µm")
    values = f"Attenuation per {unit}"
    return Panel("Result", image, *window(image), unit=values, pixel=(pixel_size, unit))


def measurement_panels(
    sinogram: torch.Tensor,
    layers: Mapping[str, torch.Tensor],
    unit: str | None,
    pixel_size: float = 1.0,
) -> list[Panel]:
    """Sinogram and image, then the labels and the uncertainty, where present."""
    result = attenuation_panel(layers["image"], unit, pixel_size)
    panels = [result, *_further_panels(layers, result.unit)]
    return [
        Panel("Sinogram", sinogram, *window(sinogram), stretched=True, unit="Line integral"),
        *(panel._replace(pixel=result.pixel) for panel in panels),
    ]


def in_planes(panel: Panel, volume: Any, spacing: float) -> list[Panel]:
    """A slice's panel for all of its volume, on a scale that suits the three planes."""
    style = {key: getattr(panel, key) for key in ("colours", "unit", "pixel")}
    planes = planes_panels(panel.title, volume, panel.low, panel.high, spacing, **style)
    values = torch.cat([plane.image.flatten() for plane in planes])
    low, high = window(values) if values.is_floating_point() else (0, int(values.max()))
    return [plane._replace(low=min(low, panel.low), high=max(high, panel.high)) for plane in planes]


def simulation_panels(
    truth: torch.Tensor, others: Mapping[str, torch.Tensor], result: "Reconstruction", peak: float
) -> list[Panel]:
    """Truth, other methods' images, start image, result, error and uncertainty, where present."""
    images = {**others, "Start": result.start, "Result": result.image}
    greys = _greys(truth, peak)
    panels = [Panel("Truth", truth, *greys)] + [
        Panel(f"{name}, {psnr(image, truth, peak):.2f} dB", image, *greys)
        for name, image in images.items()
        if image is not None
    ]
    error = result.image - truth
    limit = window(error.abs())[1] or 1.0
    panels.append(Panel("Result − truth", error, -limit, limit, "RdBu_r"))
    return panels + _further_panels(vars(result), panels[0].unit)


def _further_panels(layers: Mapping[str, Any], unit: str) -> list[Panel]:
    labels, chance, spread = map(layers.get, ("labels", "probability", "uncertainty"))
    panels = [] if labels is None else [labels_panel(labels)]
    if chance is not None:  # it says what the uncertainty does, and more plainly
        panels.append(Panel("Probability", chance, 0.5, 1, "magma_r", unit=_IS_RIGHT))
    elif spread is not None:
        panels.append(uncertainty_panel(spread)._replace(unit=unit))
    return panels


def as_png(title: str, layers: Mapping[str, Any], history: Any, is_volume: bool = False) -> bytes:
    """A slice's layers, a volume's planes or a batch's first images, and the residual by round."""
    shape = layers["image"].shape
    images = layers["image"].reshape(-1, *shape[-2:])
    result = Panel("Result", images[0], *window(images[:_MOST_SLICES]), unit="Per unit of length")
    if is_volume:
        panels = in_planes(result, images[: shape[-3]], 1)
    elif len(images) > 1:
        first = enumerate(images[:_MOST_SLICES])
        panels = [result._replace(title=f"Slice {at}", image=image) for at, image in first]
    else:
        flat = {name: layer.reshape(shape[-2:]) for name, layer in layers.items()}
        start = [result._replace(title="Start", image=flat["start"])] if "start" in flat else []
        panels = [*start, result, *_further_panels(flat, result.unit)]
    figure, picture = run_figure(title, panels, history), io.BytesIO()
    figure.savefig(picture, format="png", dpi=70, bbox_inches="tight")  # which keeps a long title
    return picture.getvalue()


def simulation_figure(
    title: str, panels: Sequence[Panel], history: Sequence[Mapping[str, Any]]
) -> Figure:
    """As `run_figure`, but a panel of a volume becomes a column of its three planes."""
    if panels[0].image.ndim == 2:
        return run_figure(title, panels, history)
    columns = [planes_panels(*p[:4], colours=p.colours, unit=p.unit) for p in panels]
    by_row = [plane for row in zip(*columns, strict=True) for plane in row]
    return run_figure(title, by_row, history, len(panels))


def comparison_figure(
    title: str,
    truth: torch.Tensor,
    images: Mapping[str, torch.Tensor],
    peak: float,
    sinogram: torch.Tensor | None = None,
) -> Figure:
    """Draw the truth and the labelled images on one scale, and their errors below on another.

    The errors' scale is logarithmic: on a linear one the worst method would black out the rest.
    """
    columns = len(images) + 1
    height, width = _flat(truth).shape
    aspect = min(max(height / width, 0.5), truth.ndim)
    # A label's options go on lines of their own.
    labels = [re.sub(r" (?=\w+=)", "\n", label) for label in images]
    # Inches a panel: a dot for each pixel, as far as a screen's width allows.
    side = max(1.65, min(width / 120 + 0.1, 18 / columns, 6))
    points = max(10, 4 * side)
    lines = max(label.count("\n") for label in labels)
    inches = 2 * side * aspect + points * (0.09 + 0.017 * lines)
    figure = Figure(figsize=(side * columns + 0.9, inches), layout="compressed")
    set_title(figure, title)
    top, bottom = figure.subplots(2, columns)

    greys = _greys(truth, peak)
    draw_image(top[0], "truth", _flat(truth), "gray", *greys)
    if truth.ndim == 3:
        top[0].set_ylabel("Middle column, row and slice, from below")
    draw_scale_bar(top[0])
    if sinogram is None:
        bottom[0].set_axis_off()
    else:
        draw_image(bottom[0], "sinogram", sinogram, "gray", *window(sinogram))
        bottom[0].set(aspect="auto")
        bottom[0].set_box_aspect(truth.shape[0] / truth.shape[1])
    scale = LogNorm(peak / _ERROR_RANGE, peak)
    for above, below, label, image in zip(
        top[1:], bottom[1:], labels, images.values(), strict=True
    ):
        draw_image(above, label, _flat(image), "gray", *greys)
        error = (image.cpu() - truth.cpu()).abs().clamp(min=peak / _ERROR_RANGE)
        below.imshow(_flat(error).numpy(force=True), cmap="magma", norm=scale)
        below.set(title=f"{psnr(image, truth, peak):.2f} dB", xticks=[], yticks=[])
    for axes in (*top, *bottom):
        axes.title.set_fontsize(points)
    for axes, label in ((top[-1], "Value"), (bottom[-1], "Absolute error")):
        bar = axes.inset_axes((1.05, 0, 0.06, 1))
        figure.colorbar(axes.images[0], cax=bar, label=label, format="%g")
    return figure


def draw_image(
    axes: Axes, title: str, image: torch.Tensor, colours: str, low: float, high: float
) -> None:
    axes.imshow(image.numpy(force=True), cmap=colours, vmin=low, vmax=high)
    axes.set_title(title, parse_math=False)
    axes.set(xticks=[], yticks=[])


def save_figure(figure: Figure, path: Path | BinaryIO) -> None:
    with warnings.catch_warnings():
        # A file name in a script that the font lacks is not worth a warning per letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from|.* does not support .* natively")
        figure.savefig(path, dpi=120)


def _flat(image: torch.Tensor) -> torch.Tensor:
    """An image as it is; of a volume, the middle planes one below another with blank gaps."""
    if image.ndim == 2:
        return image
    width = max(image.shape[1:])
    planes = [
        functional.pad(plane, (0, width - plane.shape[1], 1 + width // 40, 0), value=math.nan)
        for _, plane, _ in middle_planes(image)
    ]
    return torch.cat(planes)[1 + width // 40 :]


def _greys(truth: torch.Tensor, peak: float) -> tuple[float, float]:
    """The whole scale, unless an outlier has squeezed the image into a part of it."""
    low, high = window(truth)
    return (low, high) if 0 < high - low < peak / 2 else (0, peak)


def set_title(figure: Figure, title: str) -> None:
    # The title holds a file name, in which dollar signs are not mathematics.
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)


def _draw_convergence(axes: Axes, history: Sequence[Mapping[str, Any]], keys: list[str]) -> None:
    rounds = [entry["round"] for entry in history]
    for key in keys:
        side = axes if key == keys[0] else axes.twinx()
        label, colour = _CURVES[key]
        # A batch has a list in each round, with None for a slice that has stopped.
        values = np.vstack([row.get(key, math.nan) for row in history])[:, :_MOST_SLICES].astype(
            float
        )
        side.plot(rounds, values, ".-", color=colour, markersize=3)
        side.set_ylabel(label, color=colour)
        if key == "residual" and (values > 0).any():
            side.set_yscale("log")
    axes.set(title="Convergence", xlabel="Round")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
