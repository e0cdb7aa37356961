"""Tell from a sinogram whether its object reaches beyond the image's grid."""

import math
from functools import lru_cache

import numpy as np
from torch import Tensor

from qct_torch.geometry import Geometry, spread
from qct_torch.operators.ramp import bin_positions

_VIEWS, _RAYS, _GROUPS = 32, 96, 24  # rays a view, and the groups that they are averaged in
_NODES, _OUTER_NODES = 14, 10  # a side
_SAMPLES = 40  # along a ray
# The surroundings must explain this share of the rays' norm, and divide the misfit by this much.
_LEAST_EXPLAINED, _GAIN = 0.012, 1.2
# The coarse image fits a thin holder badly either way. Less will do where that is clear of noise.
_CLEAR_GAIN, _CLEAR = 1.08, 4


def chords(geometry: Geometry, views: np.ndarray) -> np.ndarray:
    """The length within the grid of each ray of these views."""
    enter, leave = _crossing(*_rays(geometry, views, np.arange(geometry.bins)), _halves(geometry))
    return leave - enter


def overflows(sample: Tensor, geometry: Geometry) -> bool:
    """Whether a coarse image fits the `sampled_views` far better if it may go on past the grid."""
    bins, pooling, inner, outer = _model(geometry)
    rays = (np.array(sample[:, bins].tolist()) @ pooling.T).ravel()
    rays /= np.linalg.norm(rays)
    if (within := _misfit(inner, rays)) < _LEAST_EXPLAINED:
        return False
    beyond = _misfit(np.hstack([inner, outer]), rays)
    ends = sample[:, [0, -1]].amax(1).quantile(0.9)
    gain = _CLEAR_GAIN if ends > _CLEAR * sample.diff().abs().median() else _GAIN
    return within > max(gain * beyond, math.hypot(beyond, _LEAST_EXPLAINED))


def sampled_views(geometry: Geometry) -> np.ndarray:
    return geometry.spread_views(_VIEWS)


def _misfit(matrix: np.ndarray, rays: np.ndarray) -> float:
    from scipy.optimize import nnls

    return float(nnls(matrix, rays, maxiter=30 * matrix.shape[1])[1])


@lru_cache(maxsize=2)
def _model(geometry: Geometry) -> tuple[np.ndarray, ...]:
    """The bins chosen, their pooling, and the matrices of the grid and of its surroundings."""
    views, bins = sampled_views(geometry), spread(geometry.bins, _RAYS)
    groups = np.linspace(0, len(bins) - 1, min(_GROUPS, len(bins)))
    pooling = (1 - np.abs(np.arange(len(bins)) - groups[:, None]) / groups[1]).clip(min=0)
    pooling /= pooling.sum(1, keepdims=True)
    rays = _rays(geometry, views, bins)
    farthest = max(np.abs(bin_positions(geometry)).max(), *_halves(geometry))
    around = np.full(2, 2 * farthest)
    first, last = _crossing(*rays, around)
    enter, leave = (at.clip(first, last) for at in _crossing(*rays, _halves(geometry)))
    inner = _integrals(*rays, enter, leave, _halves(geometry), _NODES)
    outer = _integrals(*rays, first, enter, around, _OUTER_NODES)
    outer += _integrals(*rays, leave, last, around, _OUTER_NODES)
    matrices = ((pooling @ each).reshape(-1, each.shape[-1]) for each in (inner, outer))
    return bins, pooling, *(matrix / farthest for matrix in matrices)


def _halves(geometry: Geometry) -> np.ndarray:
    return np.array(geometry.shape[:-3:-1]) * geometry.pixel_size / 2


def _rays(geometry: Geometry, views: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each ray's point nearest to the axis and its direction, as (views, bins, x and y)."""
    across = bin_positions(geometry)[bins]
    fan = np.arctan(across * geometry.convergence)
    normal = np.array(geometry.angles)[views, None] - fan
    points, directions = (
        np.stack([np.cos(angle), np.sin(angle)], -1) for angle in (normal, normal + math.pi / 2)
    )
    return points * (across * np.cos(fan))[:, None], np.where(directions == 0, 1e-17, directions)


def _crossing(
    points: np.ndarray, directions: np.ndarray, halves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each ray enters and leaves a box about the axis; the same place if it misses."""
    middle, half = -points / directions, halves / np.abs(directions)
    enter = (middle - half).max(-1)
    return enter, np.maximum(enter, (middle + half).min(-1))


def _integrals(
    points: np.ndarray,
    directions: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    halves: np.ndarray,
    nodes: int,
) -> np.ndarray:
    """Along a part of each ray, of the bilinear functions on a box's nodes."""
    step = (end - start)[..., None] / _SAMPLES
    along = start[..., None] + step * (np.arange(_SAMPLES) + 0.5)
    places = points[..., None, :] + along[..., None] * directions[..., None, :]
    places = (places / halves + 1) * (nodes - 1) / 2
    x, y = ((1 - np.abs(places[..., [axis]] - np.arange(nodes))).clip(min=0) for axis in (0, 1))
    return (x.swapaxes(-1, -2) @ y).reshape(*start.shape, -1) * step
