"""Find stray hits on the detector, in projections and in flats and darks.

A filter that knows only a pixel's surroundings, as algotom's does, also erases beads and pins.
A real feature returns in the next views, no further away than the turn can have carried it.
"""

import math
from typing import Literal

import numpy as np

from qct_torch.scans.intensities import SliceRays, bridged, noise, spread

_WIDEST = 8  # bins of a cluster
_NEIGHBOURS = 8  # views; a feature is real if half of them show it
_LEAST_DEPTH = 0.05  # of the range of line integrals
_BELOW_AIR = 0.5  # a line integral; the fringes of phase contrast stay short of it
_SAMPLED_VIEWS = 64


def without_zingers(rays: SliceRays, angles: np.ndarray) -> tuple[SliceRays, int]:
    """The rays with each stray one masked and bridged, and how many those are."""
    if rays.values.shape[1] < 2 * _WIDEST:
        return rays, 0
    turned = angles % (2 * math.pi)
    order = np.argsort(turned, kind="stable")
    stray = np.empty(rays.values.shape, bool)
    stray[order] = _strays(rays.values.astype(np.float32)[order], turned[order])
    stray &= rays.weights > 0
    if not stray.any():
        return rays, 0
    mended = bridged(SliceRays(rays.values, ~stray & (rays.weights > 0)))
    values = np.where(stray, mended.values, rays.values)
    return SliceRays(values, np.where(stray, 0, rays.weights)), int(stray.sum())


def field_mean(frames: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, int]:
    """The mean of a row's (frames, bins) flats or darks without its outliers, and their number."""
    if frames.shape[1] < 2 * _WIDEST or not np.isfinite(frames).all():
        return frames.mean(0), 0
    usual = np.quantile(frames, 0.5, axis=0, method="lower")
    excess = frames - usual
    shift = np.median(excess, axis=1, keepdims=True)
    level = max(float(np.median(np.abs(usual))), 1e-12)
    # The noise of a count grows as its root; the last term covers darks that are mostly 0.
    scatter = noise(excess) * np.sqrt(np.maximum(np.abs(usual) / level, 1))
    profile = np.median(np.nan_to_num(data[:: max(1, len(data) // _SAMPLED_VIEWS)]), axis=0)
    least = 10 * scatter + 0.05 * np.abs(usual) + 0.005 * np.abs(profile)
    stray = excess - shift * usual / level > least
    if len(frames) > 2:
        stray |= np.abs(shift) > level / 2 + least.max()  # the shutter was late for a whole frame
    stray &= ~stray.all(0)
    mean = frames.mean(0, where=~stray)
    if len(frames) > 2:
        return mean, int(stray.sum())
    # Too few frames to outvote a hit. A bin that is really keen or hot is so in the data too.
    peak, seen = _depth(-np.stack([mean, profile]))
    ground = np.maximum(np.maximum(mean - peak, profile - seen), 1e-12)
    is_lone = (peak > 0.1 * ground + 10 * noise(mean)) & (3 * seen < peak * profile / ground)
    is_lone &= seen < peak / 3
    mean = bridged(SliceRays(mean[None], ~is_lone[None])).values[0]
    return mean, int(stray.sum() + is_lone.sum())


def _strays(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Where views in the order of their angles are too bright or too dark to be true."""
    sample = values[:: max(1, len(values) // _SAMPLED_VIEWS)]
    low, high = np.percentile(sample - np.median(sample, axis=1, keepdims=True), [2, 98])
    span, least = high - low, 7 * noise(sample) + _LEAST_DEPTH * (high - low)
    pits = _depth(values)
    bright = _unexplained(values, pits, pits > least, angles, radius=1)
    is_positive = np.median(sample.mean(1) - sample[:, [0, -1]].min(1)) > -least / 7
    glaring = is_positive & _glaring(values, pits, max(_BELOW_AIR, span / 4, least), least)
    # Small dense things are common and dark outliers rare, so these need far more evidence.
    negative = -bridged(SliceRays(values, ~(bright | glaring))).values
    peaks = _depth(negative)
    dark = _unexplained(negative, peaks, peaks > 2 * least + max(span, 1), angles, radius=3)
    if not (stray := (bright | dark) & ~glaring).any():
        return glaring
    # A slit or a foil seen edge on shows in one view alone, but leaves that view's sum as it was.
    sums, mended = (
        bridged(SliceRays(values, ~mask)).values.sum(1, dtype=float)
        for mask in (glaring, glaring | stray)
    )
    surplus = sums - np.median(sums[_nearest_views(angles)], axis=1)
    is_real = np.maximum(np.abs(surplus), spread(surplus)) < np.abs(mended - sums) / 2.5
    return glaring | (stray & ~is_real[:, None])


def _glaring(values: np.ndarray, pits: np.ndarray, margin: float, least: float) -> np.ndarray:
    """The pits far brighter than air, which nothing real is. These may be wide, and many."""
    at_edges = (values + pits)[:, [0, -1]].min(1, keepdims=True)
    usual = min(0.0, float(np.median(values[:, [0, -1]].min(1))))
    glaring = values < np.minimum(at_edges, usual) - margin
    if (views := glaring.any(1)).any():
        is_walled = _depth(values[views], 4 * _WIDEST, "edge") > margin
        glaring[views] &= is_walled | (pits[views] > max(least, margin / 2))
    return glaring


def _depth(
    values: np.ndarray, width: int = _WIDEST, beyond: Literal["reflect", "edge"] = "reflect"
) -> np.ndarray:
    """How far each value lies below the rim of a pit up to 2^n bins wide: a black top-hat."""
    closed = np.pad(values, ((0, 0), (width, width)), beyond)
    for extreme in (np.maximum, np.minimum):
        for step in (*(2**power for power in range(width.bit_length() - 1)), 1):
            closed = extreme(closed[:, step:], closed[:, :-step])
    return closed - values


def _unexplained(
    values: np.ndarray, depth: np.ndarray, suspect: np.ndarray, angles: np.ndarray, radius: float
) -> np.ndarray:
    """The suspect pits that no feature within `radius` detector widths of the axis explains."""
    views, bins = values.shape
    found = np.zeros_like(suspect)
    if views < 4 or not suspect.any():
        return found
    view, column = np.nonzero(suspect)
    others = _nearest_views(angles)[view].T
    reach = np.ceil(radius * bins * _apart(angles[others], angles[view])).astype(int) + 3
    ends = [others * bins + (column + side * reach).clip(0, bins - 1) for side in (-1, 1)]
    windows = np.stack([ends[0], ends[1] + 1], axis=-1).reshape(len(others), -1)

    def usual_most(image: np.ndarray) -> np.ndarray:
        flat = np.append(image, image[0, 0])
        return np.median([np.maximum.reduceat(flat, bounds)[::2] for bounds in windows], axis=0)

    bends = np.pad(np.abs(np.diff(values, 2)) / 2, ((0, 0), (1, 1)), "edge")
    bend, pit, floor = usual_most(bends), usual_most(depth), -usual_most(-values)
    # Mirrored at the detector's edge, a slope becomes a pit.
    bend *= np.where(np.minimum(column, bins - 1 - column) < _WIDEST // 2, 3, 1)
    is_too_sharp = depth[view, column] > 2 * pit + 3 * bend
    is_too_low = values[view, column] < floor - pit - 2 * bend - depth[view, column] / 4
    found[view, column] = is_too_sharp | is_too_low
    return found


def _nearest_views(angles: np.ndarray) -> np.ndarray:
    """(views, neighbours), for sorted angles."""
    views = len(angles)
    shifts = np.unique(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1) % views)[1:]
    others = (np.arange(views)[:, None] + shifts) % views
    nearest = np.argsort(_apart(angles[others], angles[:, None]), axis=1)[:, :_NEIGHBOURS]
    return np.sort(np.take_along_axis(others, nearest, axis=1), axis=1)


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs((first - second + math.pi) % (2 * math.pi) - math.pi)
