"""What every figure shares: the grey window, a volume's planes and the scale bar."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from torch import Tensor

_THINNEST = 0.25  # a cut's height over its width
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
