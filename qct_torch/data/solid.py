"""The built-in volume: a shell with balls, a rod and a void, unlike any mirror image of itself."""

import math

import torch
from torch import Tensor

SHAPE = (96, 128, 128)
# Centre and half-axes as (slice, row, col) in a box from -1 to 1, the turn within a slice in
# degrees, and the value. Later ones cover earlier ones.
_ELLIPSOIDS = (
    ((0.0, 0.0, 0.0), (0.92, 0.88, 0.74), 0, 0.8),
    ((0.0, 0.0, 0.0), (0.82, 0.80, 0.66), 0, 0.3),
    ((0.05, -0.08, -0.2), (0.45, 0.38, 0.16), 20, 0.0),
    ((-0.1, 0.1, 0.33), (0.3, 0.24, 0.2), -30, 0.45),
    ((-0.4, -0.35, 0.05), (0.17, 0.12, 0.3), 0, 0.6),
    ((0.2, 0.0, 0.1), (0.5, 0.05, 0.05), 0, 0.8),
    ((0.0, -0.5, 0.25), (0.1, 0.075, 0.075), 0, 0.38),
    # A quarter of a helix, whose beads shrink as it climbs.
    ((-0.28, 0.5, -0.22), (0.16, 0.12, 0.12), 0, 1.0),
    ((0.0, 0.55, 0.0), (0.12, 0.09, 0.09), 0, 1.0),
    ((0.24, 0.45, 0.24), (0.09, 0.07, 0.07), 0, 1.0),
    ((0.44, 0.24, 0.36), (0.07, 0.05, 0.05), 0, 1.0),
    ((0.45, 0.0, 0.38), (0.07, 0.05, 0.05), 0, 1.0),
)


def solid_phantom(shape: tuple[int, ...] = SHAPE) -> Tensor:
    """Values from 0 to 1 on (slices, rows, cols)."""
    heights, down, right = ((torch.arange(side) + 0.5) * 2 / side - 1 for side in shape)
    volume = torch.zeros(shape, dtype=torch.float64)
    for (z, y, x), (c, b, a), degrees, value in _ELLIPSOIDS:
        cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        dx, dy = right - x, down[:, None] - y
        in_plane = ((cosine * dx + sine * dy) / a) ** 2 + ((cosine * dy - sine * dx) / b) ** 2
        volume.masked_fill_(in_plane <= 1 - ((heights[:, None, None] - z) / c) ** 2, value)
    return volume
