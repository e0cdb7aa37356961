"""A binned copy of a scan, with the variance of its rays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.geometry import ConeBeam, Geometry, spread
from qct_torch.operators.ramp import bridged
from qct_torch.priors.noise import Noise

# From detector rows to their line integrals and weights, as (rows, views, bins).
Reader = Callable[[np.ndarray], tuple[Tensor, Tensor]]

FEWEST_ROWS = 12  # that show a shift along the rows
_MOST_READ, _READ_AT_ONCE = 2**25, 2**22  # rays
_MOST_ROWS, _LEAST_CONE_ROWS, _STACK_PROBES = 48, 24, 3
_MOST_BINS, _MOST_BINS_WITH_ROWS = 256, 96
_ROUGHNESS = 0.001  # of the largest ray: what no model of a scan gets right
_ALIASING = 0.05  # of a ray's second difference
_GAP_WINDOW, _GAP_ERROR = 9, 10


class Overview(NamedTuple):
    """Cells of joined rays.

    Attributes:
        rays, variance: (views, rows, bins).
        rows, bins: Where the cells' middles lie on the real detector.
        top: About the largest line integral.
    """

    rays: np.ndarray
    variance: np.ndarray
    rows: np.ndarray
    bins: np.ndarray
    top: float


def reader_of(rays: Tensor, weights: Tensor) -> Reader:
    """For one scan in memory."""
    lines = [own.reshape(-1, *own.shape[-2:]) for own in (rays, weights)]
    return lambda rows: (lines[0][rows], lines[1][rows])


def row_groups(geometry: Geometry) -> np.ndarray:
    """The rows that each cell joins. Of a large scan, they leave gaps."""
    rows = math.prod(geometry.sinogram_shape[:-2])
    affordable = _MOST_READ // (geometry.views * geometry.bins)
    if not isinstance(geometry, ConeBeam) and rows > affordable:
        return spread(rows, _STACK_PROBES + 2)[1:-1, None] if rows > 4 else np.c_[:rows]
    pitch = math.ceil(rows / np.clip(affordable, _LEAST_CONE_ROWS, _MOST_ROWS))
    count = rows // pitch
    read = int(np.clip(affordable // count, 1, pitch))
    first = (rows - count * pitch + pitch - read) // 2
    return first + pitch * np.arange(count)[:, None] + np.arange(read)


def overview(read: Reader, geometry: Geometry, noise: Noise) -> Overview:
    groups = row_groups(geometry)
    most = _MOST_BINS_WITH_ROWS if len(groups) >= FEWEST_ROWS else _MOST_BINS
    width = math.ceil(geometry.bins / most)
    first, count = geometry.bins % width // 2, geometry.bins // width

    def cells(values: Tensor) -> Tensor:
        joined = values[..., first : first + count * width].unflatten(-1, (count, width)).mean(-1)
        return joined.unflatten(0, (-1, groups.shape[1])).mean(1)

    def part(rows: np.ndarray) -> Tensor:
        rays, weights = (own.detach().cpu().float() for own in read(rows.ravel()))
        rays = bridged(rays, usable := weights > 0)
        variance = noise.variance(rays, weights).where(usable, 0)
        variance[..., 1:-1] += (_ALIASING * rays.diff(n=2)).square()
        gaps = functional.avg_pool1d((~usable).float(), _GAP_WINDOW, 1, _GAP_WINDOW // 2)
        joined = width * groups.shape[1]
        return torch.stack([cells(rays), cells(variance) / joined, cells(gaps**8 * ~usable)])

    parts = math.ceil(groups.size * geometry.views * geometry.bins / _READ_AT_ONCE)
    found = torch.cat([*map(part, np.array_split(groups, min(parts, len(groups))))], 1)
    rays, variance, gaps = found.transpose(1, 2).contiguous().numpy()
    top = float(np.quantile(rays[:: 1 + len(rays) // 64], 0.999))
    variance += top**2 * (_ROUGHNESS**2 + _GAP_ERROR**2 * gaps)
    if len(groups) >= FEWEST_ROWS and (unread := 1 - groups.size / (np.ptp(groups) + 1)) > 0:
        variance[:, 1:-1] += (unread * np.diff(rays, 2, axis=1) / 4) ** 2
    bins = first + width * np.arange(count) + (width - 1) / 2
    return Overview(rays, variance, groups.mean(1), bins, top)
