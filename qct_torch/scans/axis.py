"""Find the bin that the rotation axis projects onto."""

import math
from collections.abc import Sequence

import numpy as np

from qct_torch.geometry import Geometry, known
from qct_torch.scans.corrections import air_at_edges

_TURN = 2 * math.pi
_LEAST_VIEWS = 4
_DENSE_VIEWS = 90  # from here on, neighbouring views are alike enough to interpolate
_LEAST_OVERLAP = 0.1  # of the detector, between a view and its mirror image
_COARSE_BINS = 128
_SAMPLED_VIEWS = 32
_SAMPLED_SLICES = 3
_SMALL_GAP = math.radians(15)


def is_searchable(geometry: Geometry) -> bool:
    """Whether the scan sees lines from both sides: a fan's full turn or a parallel half turn."""
    angles, _ = _in_order(geometry)
    arc = _TURN if geometry.convergence else math.pi
    return len(angles) >= _LEAST_VIEWS and _covers(angles, arc)


def find_offset(sinograms: Sequence[np.ndarray], geometry: Geometry) -> tuple[float, str] | None:
    """The axis' offset from the detector's middle and the method used, if one suits the scan."""
    angles, order = _in_order(known(geometry))
    contrast = [float(sinogram.std()) for sinogram in sinograms]
    clearest = np.argsort(contrast)[::-1][:_SAMPLED_SLICES]
    slices = [sinograms[at][order] for at in clearest if contrast[at] > max(contrast) / 2]
    half_turn = angles < angles[0] + math.pi - 1e-6
    gaps = np.diff(angles[half_turn])
    is_dense = len(angles) >= _DENSE_VIEWS and geometry.bins >= _COARSE_BINS / 2
    whole_objects = [sinogram for sinogram in slices if len(air_at_edges(sinogram)) == 2]
    if _covers(angles, _TURN) and (is_dense or not whole_objects):
        method = "opposite rays"
        columns = [_by_opposite_rays(sinogram, angles, geometry) for sinogram in slices]
    elif is_dense and gaps.max() < 2.5 * gaps.min():
        method = "sinogram spectrum"
        columns = [_by_spectrum(sinogram[half_turn]) for sinogram in slices]
    else:
        method = "centre of mass"
        columns = [_by_moments(sinogram, angles, geometry) for sinogram in whole_objects]
    if not columns or not np.isfinite(columns).all():
        return None
    # A fan's strip projector is exact, and much quicker to build, for offsets in half bins.
    steps = 2 if geometry.convergence else 20
    return round((float(np.median(columns)) - (geometry.bins - 1) / 2) * steps) / steps, method


def _in_order(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The distinct angles, rising from the end of the widest gap, and the view of each."""
    turned = np.round(np.array(geometry.angles) / _TURN, 7) % 1
    angles, order = np.unique(turned.round(7), return_index=True)
    first = (int(np.diff(angles, append=angles[0] + 1).argmax()) + 1) % len(angles)
    angles = np.concatenate([angles[first:], angles[:first] + 1])
    return angles * _TURN, np.roll(order, -first)


def _covers(angles: np.ndarray, arc: float) -> bool:
    allowed = 2.1 * float(np.median(np.diff(angles)))
    if arc == _TURN:
        allowed = max(allowed, _SMALL_GAP)
    return bool(angles[-1] - angles[0] >= arc - min(allowed, arc / _LEAST_VIEWS + 1e-5))


def _by_opposite_rays(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> float:
    """A full turn measures each line twice, in bins mirrored about the axis."""
    views, bins = sinogram.shape
    span = sum(geometry.distances) / geometry.bin_size or math.inf
    closed = np.append(angles, angles[0] + _TURN)

    def mismatch(twice_axis: int, view_step: int, bin_step: int) -> float:
        own = np.arange(max(0, twice_axis - bins + 1), min(bins, twice_axis + 1), bin_step)
        opposite = (
            angles[::view_step, None] + math.pi - 2 * np.arctan((own - twice_axis / 2) / span)
        )
        place = np.interp((opposite - angles[0]) % _TURN + angles[0], closed, np.arange(views + 1))
        before, share = place.astype(int), place % 1
        first, second = (sinogram[view % views, twice_axis - own] for view in (before, before + 1))
        seen, mirrored = sinogram[::view_step, own], first + share * (second - first)
        variance = seen.var() + mirrored.var()  # without it, air would match air best
        return float(np.square(seen - mirrored).mean() / variance) if variance > floor else math.inf

    floor = 1e-3 * sinogram.var()
    margin = max(4, round(_LEAST_OVERLAP * bins))
    steps = max(1, views // _SAMPLED_VIEWS), max(1, bins // _COARSE_BINS)
    candidates = range(margin, 2 * bins - 1 - margin)
    if not candidates:
        return math.nan
    coarse = min(candidates, key=lambda twice_axis: mismatch(twice_axis, *steps))
    costs = np.array([mismatch(coarse + shift, 1, 1) for shift in range(-3, 4)])
    best = 1 + int(costs[1:-1].argmin())
    left, middle, right = costs[best - 1 : best + 2].tolist()
    curvature = left - 2 * middle + right
    between = (left - right) / (2 * curvature) if 0 < curvature < math.inf else 0
    return (coarse - 3 + best + float(np.clip(between, -1, 1))) / 2


def _by_spectrum(sinogram: np.ndarray) -> float:
    """Vo's method: a half turn joins its mirror image smoothly only about the true axis."""
    from algotom.prep.calculation import find_center_vo

    views, bins = sinogram.shape
    factor = max(1, bins // _COARSE_BINS)
    width = bins // factor
    small = sinogram[:, : width * factor].reshape(views, width, factor).mean(2)
    rough = find_center_vo(small, width // 5, width - width // 5, step=0.5, radius=2, ncore=1)
    near = round((rough + 0.5) * factor - 0.5)
    return float(find_center_vo(sinogram, near - 2 * factor, near + 2 * factor, radius=2, ncore=1))


def _by_moments(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> float:
    """The centre of mass of an object that stays in view swings about the axis."""
    net = sinogram - np.median(np.concatenate(air_at_edges(sinogram)))
    mass, moment = net.sum(1), net @ np.arange(geometry.bins)
    if mass.min() <= 0:
        return math.nan
    if geometry.convergence:
        gaps = np.diff(angles, append=angles[0] + _TURN)
        shares = gaps + np.roll(gaps, 1)
        return float(shares @ moment / (shares @ mass))
    swing = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    return float(np.linalg.lstsq(swing, moment / mass)[0][0])
