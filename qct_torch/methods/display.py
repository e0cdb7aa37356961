"""A result as a picture, for notebooks."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

_MOST_SLICES = 4
_COLOURS = {"labels": "viridis", "uncertainty": "magma"}


def as_png(title: str, layers: Mapping[str, Tensor], history: Sequence[Mapping[str, Any]]) -> bytes:
    """A slice with its layers, or the first images of a batch, and the residual by round."""
    from matplotlib.figure import Figure

    images = layers["image"].detach().reshape(-1, *layers["image"].shape[-2:])
    if len(images) > 1:
        panels = {f"slice {index}": image for index, image in enumerate(images[:_MOST_SLICES])}
    else:
        panels = {name: layer.reshape(images.shape[1:]) for name, layer in layers.items()}
    rows = [row for row in history if "residual" in row]
    count = len(panels) + (len(rows) > 1)
    figure = Figure(figsize=(max(3.1 * count, 6), 2.9), layout="constrained")
    figure.suptitle(title, fontsize=9, parse_math=False)
    cells = figure.subplots(1, count, squeeze=False)[0]
    low, high = (float(end) for end in images[:_MOST_SLICES].aminmax())
    for axes, (name, panel) in zip(cells, panels.items(), strict=False):
        scale = {} if name in _COLOURS else {"vmin": low, "vmax": high}
        drawn = axes.imshow(panel.numpy(force=True), cmap=_COLOURS.get(name, "gray"), **scale)
        axes.set(title=name, xticks=[], yticks=[])
        figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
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
