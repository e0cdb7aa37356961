"""A result as a picture for notebooks, and the window and scale bar of every figure."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_SLICES = 4
_THINNEST = 0.25  # a cut's height over its width
_COLOURS = {"labels": "viridis", "uncertainty": "magma", "probability": "magma_r"}
_UNITS = {"labels": "material", "probability": "that the label is right"}
_OUTLIERS = 0.002  # the share of the values at each end that a window leaves out


def window(values: Tensor) -> tuple[float, float]:
    """A range that a few outliers cannot stretch, unless they are all there is to see."""
    flat = values.numpy(force=True).ravel()
    if not len(flat := flat[np.isfinite(flat)]):
        return 0.0, 1.0
    skipped = min(math.ceil(_OUTLIERS * len(flat)), (len(flat) - 1) // 2)
    for ends in ([skipped, -1 - skipped], [min(1, skipped), -1 - min(1, skipped)], [0, -1]):
        low, high = np.partition(flat, ends)[ends].tolist()
        if low < high:
            break
    return low, high


def middle_planes(volume: Any, spacing: float = 1.0) -> list[tuple[str, Tensor, float]]:
    """Three orthogonal cuts: a name, the image, and its pixels' height over their width.

    `volume` is any sequence of slices, which lie `spacing` pixels apart. A cut that would be a
    sliver is stretched.
    """
    middle = volume[len(volume) // 2]
    row, column = (side // 2 for side in middle.shape)
    pages = (volume[index] for index in range(len(volume)))
    lines = zip(*((page[row].clone(), page[:, column].clone()) for page in pages), strict=True)
    cuts = [(f"slice {len(volume) // 2}", middle, 1.0)]
    for name, image in zip(
        (f"row {row}", f"column {column}"), map(torch.stack, lines), strict=True
    ):
        drawn = max(spacing, _THINNEST * image.shape[1] / len(image))
        cuts.append((name + " (stretched)" * (drawn > spacing), image, drawn))
    return cuts


def draw_scale_bar(axes: Any, pixel_size: float = 1.0, unit: str = "px") -> None:
    """A bar of a round length, over at most a third of the image that `axes` shows."""
    from matplotlib.lines import Line2D
    from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker

    most = axes.images[0].get_array().shape[1] * pixel_size / 3
    power = 10.0 ** math.floor(math.log10(most))
    length = power * max(step for step in (1, 2, 5) if step == 1 or step * power <= most)
    bar = AuxTransformBox(axes.transData)
    bar.add_artist(Line2D([0, length / pixel_size], [0, 0], color="w", lw=2, solid_capstyle="butt"))
    label = TextArea(f"{length:g} {unit}", textprops={"color": "w", "size": 8})
    both = VPacker(children=[bar, label], align="center", pad=0, sep=3)
    box = AnchoredOffsetbox("lower right", child=both, pad=0.35, borderpad=0.2)
    box.patch.set(facecolor="black", alpha=0.5, linewidth=0)
    axes.add_artist(box)


def as_png(
    title: str,
    layers: Mapping[str, Tensor],
    history: Sequence[Mapping[str, Any]],
    is_volume: bool = False,
) -> bytes:
    """A slice's layers, a volume's planes or a batch's first images, and the residual by round."""
    from matplotlib.figure import Figure

    images = layers["image"].detach().reshape(-1, *layers["image"].shape[-2:])
    aspects, windowed = {}, images[:_MOST_SLICES]
    if is_volume:
        cuts = middle_planes(images[: layers["image"].shape[-3]])
        panels = {name: image for name, image, _ in cuts}
        aspects = {name: aspect for name, _, aspect in cuts}
        windowed = torch.cat([image.flatten() for image in panels.values()])
    elif len(images) > 1:
        panels = {f"slice {index}": image for index, image in enumerate(images[:_MOST_SLICES])}
    else:
        panels = {name: layer.reshape(images.shape[1:]) for name, layer in layers.items()}
    rows = [row for row in history if "residual" in row]
    count = len(panels) + (len(rows) > 1)
    figure = Figure(figsize=(max(3.4 * count, 6), 2.9), layout="constrained")
    figure.suptitle(title, fontsize=9, parse_math=False)
    cells = figure.subplots(1, count, squeeze=False)[0]
    low, high = window(windowed)
    for axes, (name, panel) in zip(cells, panels.items(), strict=False):
        ends = {"labels": (None, None), "uncertainty": (0, window(panel)[1] or 1)}
        vmin, vmax = (ends | {"probability": (0.5, 1)}).get(name, (low, high))
        drawn = axes.imshow(
            panel.numpy(force=True), _COLOURS.get(name, "gray"), vmin=vmin, vmax=vmax
        )
        draw_scale_bar(axes)
        axes.set(title=name, xticks=[], yticks=[], aspect=aspects.get(name, 1))
        unit = _UNITS.get(name, "per unit of length")
        figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=unit)
    if count > len(panels):
        values = [row["residual"] for row in rows]
        curves = [v[:_MOST_SLICES] if isinstance(v, list) else [v] for v in values]
        cells[-1].plot([row["round"] for row in rows], curves)
        cells[-1].set(title="residual", xlabel="round")
        if any(value for curve in curves for value in curve):
            cells[-1].set_yscale("log")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=80)
    return picture.getvalue()
