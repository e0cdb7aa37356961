"""Find the bin that the rotation axis projects onto."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qct_torch.geometry import Geometry, known
from qct_torch.scans.corrections import air_at_edges
from qct_torch.scans.intensities import edges, noise

_TURN = 2 * math.pi
_ANYWHERE = (-math.inf, math.inf)
_LEAST_VIEWS = 4
_DENSE_STEP = math.radians(4.1)  # up to here, neighbouring views are alike enough to interpolate
_DENSE_BINS = 64
_COARSE_BINS = 256
_SAMPLED_VIEWS = 96
_SAMPLED_SLICES = 3
# Over half a turn: enough to compare opposite rays in a fan, and to prefer them in any beam.
_LEAST_SURPLUS, _AMPLE_SURPLUS = math.radians(5), math.radians(10)
_MOST_SHORTFALL = math.radians(30)  # of half a turn, for the centre of mass
_WIDEST_SEAM = math.radians(15)
_SEAM = math.radians(1.5)  # on each side
# Shares of the detector that a view has in common with its mirror image.
_LEAST_OVERLAP, _AMPLE_OVERLAP, _SEAM_OVERLAP = 0.02, 0.1, 0.35
_MOST_SPECTRUM = 2**18  # rays; Vo's method transforms all of them for each place it tries
_WORST_MATCH = 0.7  # unrelated rays give 1
_TRIALS = 8
_CLEAR = 30  # the contrast over the noise at which opposite rays need no trials
_GOOD, _SIGNIFICANT = 0.15, 2.0  # an error in bins; and an offset, in errors

# From twice the axis' column to how ill the rays match.
Mismatch = Callable[[int], float]
# From a sinogram and its rising angles to the axis' column, or NaN.
Search = Callable[[np.ndarray, np.ndarray, Geometry], float]


def is_searchable(geometry: Geometry) -> bool:
    """Whether the scan turns far enough: over half a turn for a fan, else nearly half a turn."""
    angles, _ = _in_order(geometry)
    least = math.pi + (_LEAST_SURPLUS if geometry.convergence else -_MOST_SHORTFALL)
    return len(angles) >= _LEAST_VIEWS and np.ptp(angles) + _step(angles) >= least - 1e-5


class Found(NamedTuple):
    """The axis' offset from the detector's middle, the method, and the error that noise leaves."""

    offset: float
    source: str
    error: float


def find_offset(sinograms: Sequence[np.ndarray], geometry: Geometry) -> tuple[float, str] | None:
    """The axis' offset from the detector's middle and the method used, if one suits the scan."""
    return found[:2] if (found := estimate(sinograms, geometry)) else None


def estimate(sinograms: Sequence[np.ndarray], geometry: Geometry) -> Found | None:
    """By the method that suits the scan, unless noise upsets that one more than another."""
    angles, order = _in_order(known(geometry))
    contrast = [float(sinogram.std()) for sinogram in sinograms]
    clearest = np.argsort(contrast)[::-1][:_SAMPLED_SLICES]
    slices = [sinograms[at][order] for at in clearest if contrast[at] > max(contrast) / 2]
    found = []
    for search, suited in _searches(slices, angles, geometry):
        columns = np.array([search(sinogram, angles, geometry) for sinogram in suited])
        if not (is_found := np.isfinite(columns)).any():
            continue
        error = _scatter(search, suited[is_found.argmax()], angles, geometry)
        error /= math.sqrt(is_found.sum())
        offset = float(np.nanmedian(columns)) - (geometry.bins - 1) / 2
        offset *= abs(offset) > _SIGNIFICANT * error  # scanners aim at the middle
        found.append(Found(round(offset * 20) / 20, _NAMES[search], error))
        if error < _GOOD:
            break
    return min(found, key=lambda own: own.error, default=None)


def row_offsets(sinograms: Sequence[np.ndarray], geometry: Geometry) -> list[float]:
    """Each sinogram's own offset; NaN where it shows none."""
    angles, order = _in_order(geometry)

    def column(sinogram: np.ndarray) -> float:
        search, _ = next(_searches([sinogram], angles, geometry))
        return _QUICKER.get(search, search)(sinogram, angles, geometry)

    return [column(sinogram[order]) - (geometry.bins - 1) / 2 for sinogram in sinograms]


def opposite_scatter(sinogram: np.ndarray, geometry: Geometry) -> float:
    """The error that noise leaves in `opposite_column`."""
    angles, order = _in_order(geometry)
    return _scatter(_by_opposite_rays, sinogram[order], angles, geometry)


def stated_offset(stated: float, bins: int) -> float:
    """Writers count from the edge or from the middle. The reading nearer the middle is taken."""
    return min(stated, stated - (bins - 1) / 2, key=abs)


def opposite_column(
    sinogram: np.ndarray, geometry: Geometry, within: tuple[float, float] = _ANYWHERE
) -> float:
    """The column, within these, about which opposite rays match best; NaN if they nowhere do."""
    angles, order = _in_order(geometry)
    mismatch_at = _opposites(sinogram[order], angles, geometry)
    return _best_column(mismatch_at, geometry.bins, _LEAST_OVERLAP, within)


def opposite_mismatch(sinogram: np.ndarray, geometry: Geometry, column: float) -> float:
    """How ill they match about this column: 0 if perfectly, and 1 if they are unrelated."""
    angles, order = _in_order(geometry)
    return _opposites(sinogram[order], angles, geometry)(1)(round(2 * column))


def _in_order(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The distinct angles, rising from the end of the widest gap, and the view of each."""
    turned = np.round(np.array(geometry.angles) / _TURN, 7) % 1
    angles, order = np.unique(turned.round(7), return_index=True)
    first = (int(np.diff(angles, append=angles[0] + 1).argmax()) + 1) % len(angles)
    angles = np.concatenate([angles[first:], angles[:first] + 1])
    return angles * _TURN, np.roll(order, -first)


def _step(angles: np.ndarray) -> float:
    return float(np.median(np.diff(angles))) if len(angles) > 1 else 0.0


def _searches(
    slices: list[np.ndarray], angles: np.ndarray, geometry: Geometry
) -> Iterator[tuple[Search, list[np.ndarray]]]:
    """The methods that suit the scan, the best first, each with the slices that suit it."""
    whole_objects = [sinogram for sinogram in slices if len(air_at_edges(sinogram)) == 2]
    step, surplus = _step(angles), np.ptp(angles) - math.pi
    is_dense = step <= _DENSE_STEP and geometry.bins >= _DENSE_BINS
    has_moments = whole_objects and (not geometry.convergence or surplus + 2.1 * step >= math.pi)
    is_joined = is_dense and max(step, -surplus / 2) <= _SEAM
    is_even = np.diff(angles).max() < 2.5 * step and surplus >= -2.1 * step
    if geometry.convergence or surplus >= _AMPLE_SURPLUS:
        if is_dense or not has_moments:
            yield _by_opposite_rays, slices
    elif not has_moments:
        yield _by_mirrored_ends, slices
    elif is_joined:
        is_small = is_even and whole_objects[0].size <= _MOST_SPECTRUM
        yield (_by_spectrum, whole_objects) if is_small else (_by_mirrored_ends, slices)
    if has_moments:
        yield _by_moments, whole_objects


def _scatter(search: Search, sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> float:
    """How far the column moves when as much noise is added again, the flats' included."""
    level, search = noise(sinogram[:: 1 + len(sinogram) // 64]), _QUICKER.get(search, search)
    if search is _by_moments:  # then there is air, which has no detail to pass for noise
        level = noise(np.hstack(edges(sinogram)).T)
    if search is _by_opposite_rays and sinogram.std() > _CLEAR * level:
        return 0.0
    stripes = min(noise(sinogram.mean(0)), level)
    random = np.random.default_rng(0)
    white = level * random.standard_normal(sinogram.shape, np.float32)
    trials = (
        sinogram + random.permutation(white, 1) + random.normal(0, stripes, geometry.bins)
        for _ in range(_TRIALS)
    )
    errors = np.array([search(own, angles, geometry) for own in trials])
    errors -= search(sinogram, angles, geometry)
    return math.sqrt(np.nanmean(errors**2)) if np.isnan(errors).mean() < 0.5 else math.inf


def _by_opposite_rays(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> float:
    return _best_column(_opposites(sinogram, angles, geometry), geometry.bins, _LEAST_OVERLAP)


def _opposites(
    sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry
) -> Callable[[int], Mismatch]:
    """Past half a turn, lines are measured twice, in bins mirrored about the axis."""
    closed = np.append(angles, angles[0] + _TURN)
    is_bridged = np.append(np.diff(closed) <= 3 * _step(angles), False)
    paired = np.flatnonzero(np.abs(angles - angles.mean()) >= math.pi - np.ptp(angles) / 2 - 0.5)
    floor = 1e-4 * sinogram.var()

    def mismatch_at(factor: int) -> Mismatch:
        rays = _pooled(sinogram, factor)
        bins = rays.shape[1]
        # Pooled bins have less noise, so fewer views do.
        views = paired[:: max(1, len(paired) // (_SAMPLED_VIEWS // min(factor, 4)))]
        span = sum(geometry.distances) / (geometry.bin_size * factor) or math.inf

        def mismatch(twice_axis: int) -> float:
            own = _overlap(twice_axis, bins)
            fan = np.arctan((own - twice_axis / 2) / span) if geometry.convergence else np.zeros(1)
            opposite = (angles[views, None] + math.pi - 2 * fan - angles[0]) % _TURN + angles[0]
            place = np.interp(opposite, closed, np.arange(len(closed)))
            before, share = place.astype(int), place % 1
            flat = before * bins + twice_axis - own
            first, second = (rays.take(at, mode="wrap") for at in (flat, flat + bins))
            measured = np.broadcast_to(is_bridged[before], first.shape)
            mirrored = first + share * (second - first)
            cost = _unlikeness(rays[views[:, None], own][measured], mirrored[measured], floor)
            return cost / min(1, len(own) / (_AMPLE_OVERLAP * bins)) ** 0.5

        return mismatch

    return mismatch_at


def _by_mirrored_ends(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> float:
    """A half turn joins its mirror image without a jump only about the true axis."""
    ahead, behind = angles - angles[0], angles - angles[0] - math.pi
    last = int(np.searchsorted(behind, 1e-5))
    gap = -behind[last - 1]
    if gap > _WIDEST_SEAM - 1e-5:
        return math.nan
    count = min(last // 2, max(3, int(np.searchsorted(ahead, max(_SEAM, gap / 2)))))
    # A line with a jump at the seam is fitted to each bin; the jump is linear in the views.
    times = np.concatenate([ahead[:count], behind[last - count : last]]) + gap / 2
    shares = np.linalg.pinv(np.stack([np.arange(2 * count) < count, times**0, times], 1))[0]
    ends = np.stack(
        [shares[:count] @ sinogram[:count], -shares[count:] @ sinogram[last - count : last]]
    )
    floor = 1e-2 * ends.var()

    def mismatch_at(factor: int) -> Mismatch:
        start, end = _pooled(ends, factor)

        def mismatch(twice_axis: int) -> float:
            own = _overlap(twice_axis, len(start))
            return _unlikeness(start[own], end[twice_axis - own], floor)

        return mismatch

    is_whole = len(air_at_edges(sinogram)) == 2
    return _best_column(mismatch_at, geometry.bins, _AMPLE_OVERLAP if is_whole else _SEAM_OVERLAP)


def _by_spectrum(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> float:
    """Vo's method judges the same join by its spectrum, near where the ends put the axis."""
    from algotom.prep.calculation import fine_search_cor

    if math.isnan(near := _by_mirrored_ends(sinogram, angles, geometry)):
        return _by_moments(sinogram, angles, geometry)
    half_turn = sinogram[angles < angles[0] + math.pi - 1e-6]
    return float(fine_search_cor(half_turn, round(2 * near) / 2, radius=1.5, step=0.25, ncore=1))


def _by_moments(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> float:
    """The centre of mass of an object that stays in view swings about the axis.

    Air adds only noise, so it is cut off at whichever distance leaves the smoothest swing.
    """
    air = np.hstack(edges(sinogram))
    net, level = sinogram - np.median(air), noise(air.T)
    orders = np.arange(1, 2 + 2 * bool(geometry.convergence) * (len(angles) > 12))[:, None]
    swing = np.vstack([angles**0, np.cos(orders * angles), np.sin(orders * angles)]).T
    gaps = np.diff(angles, append=angles[0] + _TURN)
    shares, found = gaps + np.roll(gaps, 1), []
    for width in (1, max(3, geometry.bins // 16), geometry.bins):
        is_object = ndimage.uniform_filter1d(net, width) > 4 * level / math.sqrt(width)
        kept = net * ndimage.maximum_filter1d(is_object, 2 * width + 1)
        mass, moment = kept.sum(1), kept @ np.arange(geometry.bins)
        if mass.min() > 0:
            fit = np.linalg.lstsq(swing, moment / mass)[0]
            column = shares @ moment / (shares @ mass) if geometry.convergence else fit[0]
            found.append((float(np.std(moment / mass - swing @ fit)), float(column)))
    return min(found)[1] if found else math.nan


_QUICKER: dict[Search, Search] = {_by_spectrum: _by_mirrored_ends}
_NAMES: dict[Search, str] = {
    _by_opposite_rays: "opposite rays",
    _by_mirrored_ends: "mirrored ends",
    _by_spectrum: "sinogram spectrum",
    _by_moments: "centre of mass",
}


def _best_column(
    mismatch_at: Callable[[int], Mismatch],
    bins: int,
    overlap: float,
    within: tuple[float, float] = _ANYWHERE,
) -> float:
    """Try every half bin of a coarse detector, then walk downhill on the real one."""
    factor = math.ceil(bins / _COARSE_BINS)
    width = bins // factor
    margin = max(3, round(overlap * width))
    every = range(margin, 2 * width - 1 - margin)
    if not (candidates := [at for at in every if within[0] <= at * factor / 2 <= within[1]]):
        return math.nan
    coarse = mismatch_at(factor)
    best = min(candidates, key=coarse)
    if coarse(best) > _WORST_MATCH:
        return math.nan
    mismatch, best = cache(mismatch_at(1)), (best + 1) * factor - 1
    for stride in (factor // 2**power for power in range(factor.bit_length())):
        near = (best + stride * steps for steps in (0, -1, 1, -2, 2))
        best = min((at for at in near if 1 < at < 2 * bins - 3), key=mismatch)
    left, middle, right = (mismatch(best + shift) for shift in (-1, 0, 1))
    curvature = left - 2 * middle + right
    between = (left - right) / (2 * curvature) if 0 < curvature < math.inf else 0
    return (best + float(np.clip(between, -1, 1))) / 2


def _pooled(rays: np.ndarray, factor: int) -> np.ndarray:
    """Groups of bins, smoothed so that the match has one wide minimum."""
    width = rays.shape[1] // factor
    means = rays[:, : width * factor].reshape(len(rays), width, factor).mean(2)
    return ndimage.gaussian_filter1d(means, max(0.6, width / 1024), mode="nearest")


def _overlap(twice_axis: int, bins: int) -> np.ndarray:
    return np.arange(max(0, twice_axis - bins + 1), min(bins, twice_axis + 1))


def _unlikeness(seen: np.ndarray, mirrored: np.ndarray, floor: float) -> float:
    """Relative to the rays' variance, without which air would match air best."""
    if not seen.size or (variance := seen.var() + mirrored.var()) <= floor:
        return math.inf
    return float(np.square(seen - mirrored).mean() / variance)
