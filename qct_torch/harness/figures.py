"""The figure of one run."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qct_torch.harness.metrics import psnr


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
    # The title holds a file name, in which dollar signs are not mathematics.
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)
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


def draw_image(
    axes: Axes, title: str, image: torch.Tensor, colours: str, low: float, high: float
) -> None:
    axes.imshow(image.numpy(force=True), cmap=colours, vmin=low, vmax=high)
    axes.set_title(title, parse_math=False)
    axes.set(xticks=[], yticks=[])


def save_figure(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():
        # A file name in a script that the font lacks is not worth a warning per letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from|.* does not support .* natively")
        figure.savefig(path, dpi=120)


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
