"""Views that end inside the object: where they do, and how they would go on."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.ramp import is_nearly_a_turn

WIDEST = 3.0  # the object's radius, in reaches of the detector
_EDGE_SHARE = 0.005
_LEAST_OFFSET = 4  # bins


def open_ends(geometry: Geometry) -> tuple[bool, bool]:
    """Whether nothing was measured past the first bin, and past the last.

    In a full turn, the long side measures what the short side misses.
    """
    if abs(geometry.offset) < _LEAST_OFFSET or not is_nearly_a_turn(geometry):
        return True, True
    return geometry.offset > 0, geometry.offset < 0


def reach(geometry: Geometry) -> float:
    """From the axis to the detector's farther end, in bins."""
    return geometry.bins / 2 + abs(geometry.offset)


def end_values(sinogram: Tensor) -> Tensor:
    """Each view's first and last value, as (..., views, 2), steadied by their neighbours."""
    width = 1 + 2 * int(_EDGE_SHARE * sinogram.shape[-1])
    return torch.stack([sinogram[..., :width], sinogram[..., -width:]], -2).median(-1).values


def overhangs(sinogram: Tensor, geometry: Geometry) -> Tensor:
    """How many bins past each end the object goes on, were it an even disc about the axis."""
    ends = end_values(sinogram).clamp(min=0)
    sides = sinogram.new_tensor([geometry.offset, -geometry.offset]).add(geometry.bins / 2).abs()
    # The mean chord of a disc up to the end lies a third of the way from the longest to the last.
    longest = (3 * sinogram.mean(-1, keepdim=True) - ends) / 2
    ratio = (ends / longest.clamp(min=1e-30)).clamp(max=math.sqrt(1 - WIDEST**-2))
    lengths = sides * ((1 - ratio.square()).rsqrt() - 1)
    return lengths * sinogram.new_tensor(open_ends(geometry))


def continued(sinogram: Tensor, geometry: Geometry, bins: int) -> tuple[Tensor, Geometry]:
    """The views on a detector with `bins` more at each open end, in which they fall to 0."""
    lengths = overhangs(sinogram.detach(), geometry).clamp(1e-3, bins)[..., None]
    along = ((sinogram.new_tensor(range(bins)) + 0.5) / lengths).clamp(max=1)
    wings = end_values(sinogram)[..., None] * (1 - along.square())
    before, after = (bins * is_open for is_open in open_ends(geometry))
    parts = wings[..., 0, :before].flip(-1), sinogram, wings[..., 1, :after]
    offset = geometry.offset + (before - after) / 2
    wider = replace(geometry, bins=geometry.bins + before + after, offset=offset)
    return torch.cat(parts, -1), wider
