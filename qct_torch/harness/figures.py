"""The figures of one run and of a comparison."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qct_torch.harness.metrics import psnr

_ERROR_RANGE = 1000  # the peak over the smallest error that a comparison tells from zero


def simulation_figure(
    title: str,
    truth: torch.Tensor,
    start: torch.Tensor | None,
    image: torch.Tensor,
    history: Sequence[Mapping[str, Any]],
    peak: float,
) -> Figure:
    """Draw truth, start image, result, error map and convergence, leaving out what is absent.

    Each entry of `history` has a "round", a "psnr" and a "residual".
    """
    pictures = {"Truth": truth}
    for name, picture in (("Start", start), ("Result", image)):
        if picture is not None:
            pictures[f"{name}, {psnr(picture, truth, peak):.2f} dB"] = picture
    widths = [1.0] * (len(pictures) + 1) + ([1.2] if history else [])
    figure = Figure(figsize=(3.2 * sum(widths), 3.7), layout="constrained")
    _set_title(figure, title)
    panels = list(figure.subplots(1, len(widths), width_ratios=widths))

    for axes, (name, picture) in zip(panels, pictures.items(), strict=False):
        draw_image(axes, name, picture, "gray", 0, peak)
    error = image - truth
    limit = float(error.abs().max()) or 1.0
    draw_image(panels[len(pictures)], "Result − truth", error, "RdBu_r", -limit, limit)
    for axes in panels[len(pictures) - 1 : len(pictures) + 1]:
        figure.colorbar(axes.images[0], cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    if history:
        _draw_convergence(panels[-1], history)
    return figure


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
    aspect = min(max(truth.shape[0] / truth.shape[1], 0.5), 2)
    # A label's options go on lines of their own.
    labels = [re.sub(r" (?=\w+=)", "\n", label) for label in images]
    height = 3.3 * aspect + 0.9 + 0.17 * max(label.count("\n") for label in labels)
    figure = Figure(figsize=(1.65 * columns + 0.9, height), layout="compressed")
    _set_title(figure, title)
    top, bottom = figure.subplots(2, columns)

    draw_image(top[0], "truth", truth, "gray", 0, peak)
    if sinogram is None:
        bottom[0].set_axis_off()
    else:
        bottom[0].imshow(sinogram.numpy(force=True), cmap="gray", aspect="auto")
        bottom[0].set(title="sinogram", xticks=[], yticks=[])
        bottom[0].set_box_aspect(truth.shape[0] / truth.shape[1])
    scale = LogNorm(peak / _ERROR_RANGE, peak)
    for above, below, label, image in zip(
        top[1:], bottom[1:], labels, images.values(), strict=True
    ):
        draw_image(above, label, image, "gray", 0, peak)
        error = (image.cpu() - truth.cpu()).abs().clamp(min=peak / _ERROR_RANGE)
        below.imshow(error.numpy(force=True), cmap="magma", norm=scale)
        below.set(title=f"{psnr(image, truth, peak):.2f} dB", xticks=[], yticks=[])
    for axes in (*top, *bottom):
        axes.title.set_fontsize(10)
    for axes, label in ((top[-1], "Grey level"), (bottom[-1], "Absolute error")):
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


def _set_title(figure: Figure, title: str) -> None:
    # The title holds a file name, in which dollar signs are not mathematics.
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)


def _draw_convergence(axes: Axes, history: Sequence[Mapping[str, Any]]) -> None:
    rounds = [entry["round"] for entry in history]
    twin = axes.twinx()
    for side, key, label, colour in (
        (axes, "psnr", "PSNR (dB)", "tab:blue"),
        (twin, "residual", "Residual norm", "tab:orange"),
    ):
        side.plot(rounds, [entry[key] for entry in history], ".-", color=colour, markersize=3)
        side.set_ylabel(label, color=colour)
    if any(entry["residual"] > 0 for entry in history):
        twin.set_yscale("log")
    axes.set(title="Convergence", xlabel="Round")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
