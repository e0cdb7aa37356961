"""Flats that were taken at several times, and each view's share of them."""

from typing import NamedTuple

import numpy as np

from qct_torch.scans.intensities import noise

_CLEARLY = 1.5  # times the difference that noise makes


class FlatSets(NamedTuple):
    """The frames of each set, and the shares as (views, sets). Of one set all views are alike."""

    frames: list[np.ndarray]
    shares: np.ndarray


def flat_sets(flats: np.ndarray, data: np.ndarray, times: np.ndarray, now: np.ndarray) -> FlatSets:
    """Interpolate between the sets if the beam changed by more than their noise.

    Args:
        flats, data: Counts above the dark level, as (rows, frames, bins).
        times, now: Of each flat and each view, from 0 to 1. Where a file does not tell the
            flats' times, two sets are before and after the scan if the views bear that out.
    """
    every = np.arange(flats.shape[1])
    single = FlatSets([every], np.ones((1, 1)))
    is_lit = (flats > 0).all(1)
    if len(every) < 2 or is_lit.sum() < 8 or not np.ptp(now):
        return single
    light = np.log(flats.swapaxes(0, 1)[:, is_lit])
    steps = np.abs(np.diff(light, axis=0)).mean(1)
    is_timed = len(times) == len(every)
    ends = np.flatnonzero(np.diff(times)) if is_timed else steps.argmax()[None]
    if not len(ends):
        return single
    frames = np.split(every, ends + 1)
    within = np.delete(steps, ends)
    step_by_noise = np.median(within) if len(within) else 0.8 * noise(light[-1] - light[0])
    means = np.array([np.median(light[own], axis=0) for own in frames])
    by_noise = 1.25 * step_by_noise / np.sqrt(min(map(len, frames)))
    if np.abs(np.diff(means, axis=0)).mean(1).max() <= _CLEARLY * by_noise:
        return single
    if is_timed:
        taken = times[[own[0] for own in frames]]
    else:
        count = max(1, len(now) // 20)
        first, last = (
            np.log(np.median(data[:, part], axis=1)[is_lit].clip(min=1e-30))
            for part in (slice(count), slice(-count, None))
        )
        change = (means[1] - means[0]) * (now[-count:].mean() - now[:count].mean())
        # The object differs between the two ends, but little from bin to bin and little in sum.
        left = {sign: last - first - sign * change for sign in (0, 1, -1)}
        sign = min(
            left, key=lambda at: np.median(abs(np.diff(left[at]))) + abs(left[at].mean()) / 4
        )
        if not sign:
            return single
        frames, taken = frames[::sign], np.array([0, 1])
    return FlatSets(frames, np.array([np.interp(now, taken, own) for own in np.eye(len(frames))]).T)
