"""Find the detector's pixels that measure nothing: stuck, dead, unlit or never finite.

Each row is judged by itself, from its (views, bins) values, so its mask depends on no other row.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from qct_torch.scans.intensities import SliceRays, bridged, noise

_JUDGED_VIEWS, _FEWEST_VIEWS, _FEWEST_BINS = 64, 8, 16
_QUIET = 0.2  # a stuck pixel's scatter, over its neighbours' change from view to view
# By these factors the light must rise at once, around a dead pixel and at an unlit border.
_DEAD_WALL, _BORDER_WALL = 10, 5
_UNLIT = 0.1  # of the open beam
_LEAST_CLIPPED = 0.02  # of the rays


def bad_bins(rays: np.ndarray, are_counts: bool, axis: float = math.nan) -> np.ndarray:
    """Of counts above the dark level, or of line integrals.

    A dense wire on the `axis` casts as steady a shadow as a dead pixel, and is spared.
    """
    bad = np.isfinite(rays).mean(0) <= 0.5
    live = np.flatnonzero(~bad)
    if len(rays) < _FEWEST_VIEWS or len(live) < _FEWEST_BINS:
        return bad
    values = np.nan_to_num(rays[:: 1 + len(rays) // _JUDGED_VIEWS][:, live], posinf=0, neginf=0)
    is_bad = np.zeros(len(live), bool)
    for run in [*_stuck(values, are_counts), *(_dead(values) if are_counts else ())]:
        is_bad[run] = not (abs(live[run].mean() - axis) <= 0.3 and np.ptp(values[:, run], 0).any())
    bad[live[is_bad]], live, values = True, live[~is_bad], values[:, ~is_bad]
    for way in (1, -1) if are_counts and len(live) >= _FEWEST_BINS else ():
        bad[live[::way][: _unlit_border(values[:, ::way])]] = True
    return bad


def clipped_bins(flats: np.ndarray) -> np.ndarray:
    """The pixels that hold the row's greatest value in all of several flats, beside noisy ones."""
    bad = np.zeros(flats.shape[1], bool)
    if len(flats) > 2 and flats.shape[1] >= _FEWEST_BINS and np.isfinite(flats).all():
        for run in _stuck(flats, True):
            bad[run] = flats[:, run].min(0) == flats.max()
    return bad


def is_unlit(counts: np.ndarray, open_beam: float) -> bool:
    """Whether a whole row stands still at a level that is not air's, or is mere noise far below."""
    counts = counts[:: 1 + len(counts) // _JUDGED_VIEWS]
    if counts.shape[1] < _FEWEST_BINS or not np.isfinite(counts).all():
        return False
    low, high = np.percentile(counts, [5, 95])
    if not np.ptp(counts, axis=0).any():
        return bool(abs(high / open_beam - 1) > _UNLIT)
    return bool(high < _UNLIT * open_beam and high - low < 4.5 * noise(counts))  # noise gives 3.3


def _unlit_border(counts: np.ndarray) -> int:
    """How many of the first bins lie in the collimator's shadow, which ends abruptly."""
    light = ndimage.grey_opening(_light(counts), 5)[: counts.shape[1] // 2]  # without hot pixels
    dark = int(np.argmax(light > light[0] + 0.05 * light.max()))
    rise = light[dark : dark + max(2, round(0.03 * counts.shape[1]))]
    if not dark or rise.max() < _BORDER_WALL * light[:dark].max():
        return 0
    outer = slice(dark // 2 + 1)
    if np.ptp(light[outer]) > 0.2 * light[0] + 0.005 * rise.max() + 3 * np.median(
        counts[:, outer].std(0)
    ):
        return 0  # it slopes, as a dense object does
    return dark + int(np.argmax(rise >= 0.9 * rise.max()))


def mended(counts: np.ndarray) -> tuple[np.ndarray, bool]:
    """(rows, views, bins) with the bad pixels bridged; and whether only counts could look so.

    An unlit border passes for the air of line integrals, but for the level light that follows it.
    """
    rows, lit_beyond = [], []
    for row in counts:
        good = np.flatnonzero(~bad_bins(row, True))
        weights = np.broadcast_to(np.isin(np.arange(row.shape[1]), good), row.shape)
        rows.append(bridged(SliceRays(row, weights)).values if len(good) else row)
        ends = (row[:, good], row[:, good[::-1]])
        lit_beyond += [
            _is_air(end)
            for end, at in zip(ends, (0, -1), strict=True)
            if len(good) and not weights[0, at]
        ]
    return np.array(rows), bool(lit_beyond and np.mean(lit_beyond) > 0.5)


def clipping_level(frames: np.ndarray, darks: np.ndarray | None) -> float | None:
    """The value at which noisy counts pile up, if the detector saturates.

    Air piles up in exact data too, so it must be a full scale, or the `darks` must show noise.
    """
    top = frames.max()
    is_full_scale = any(0.97 * 2**bits < top < 2**bits for bits in (8, 10, 12, 14, 15, 16))
    if not (is_full_scale or (darks is not None and np.ptp(darks))):
        return None
    if (frames == top).mean() < _LEAST_CLIPPED or (frames % 1).any() or frames.min() == top:
        return None
    below = np.where(frames < top, frames, np.nan)
    return float(top) if np.nanpercentile(below, 99) > 0.8 * top and is_noisy(below) else None


def is_noisy(frames: np.ndarray) -> bool:
    """Whether what changes from bin to bin is like white noise, and not like an object's detail."""
    second, fourth = (np.abs(np.diff(frames, order)) for order in (2, 4))
    if np.isfinite(fourth).sum() < 100:
        return False
    least, usual = np.nanpercentile(fourth, [15, 50]) / 70**0.5
    is_white = usual > 0.6 * np.nanmedian(second) / 6**0.5
    return bool(is_white and least > 0.2 * usual and usual > 0.5)  # a bell gives 0.28


def _stuck(values: np.ndarray, are_counts: bool) -> Iterator[slice]:
    """Runs that stand still while the bins beside them change, and not in opposite ways."""
    scatter, change = values.std(0), _change(values)
    around = ndimage.grey_closing(change, _widest(values), mode="reflect")
    for run in _runs(scatter < _QUIET * around):
        walls = [at for at in (run.start - 1, run.stop) if 0 <= at < len(change)]
        if not walls or scatter[run].max() >= _QUIET * min(
            *change[walls], _change(values[:, walls].mean(1))
        ):
            continue
        level, beside = values[:, run].mean(), values[:, walls]
        if len(walls) == 1:  # air may have been set to one value, so it must differ from air
            inner = values[:, run.stop :] if run.start == 0 else values[:, walls[0] :: -1]
            if are_counts and _is_level(inner) and abs(level / np.median(beside) - 1) > 0.2:
                yield run
        elif not (level == (values.max() if are_counts else values.min()) and level in beside):
            yield run


def _dead(counts: np.ndarray) -> Iterator[slice]:
    light = _light(counts)
    around = ndimage.grey_closing(light, _widest(counts), mode="nearest")
    for run in _runs(light < around / _DEAD_WALL**0.5):
        walls = [at for at in (run.start - 1, run.stop) if 0 <= at < len(light)]
        if len(walls) == 2 and _DEAD_WALL * light[run].max() < light[walls].min():
            yield run


def _is_level(counts: np.ndarray) -> bool:
    """Whether the first bins read alike, in most views."""
    first = np.median(counts[:, : max(3, round(0.04 * counts.shape[1]))], axis=0)
    return bool(np.ptp(first) < 0.08 * first.min())


def _is_air(counts: np.ndarray) -> bool:
    return _is_level(counts) and np.median(counts[:, 0]) > 0.8 * _light(counts).max()


def _light(counts: np.ndarray) -> np.ndarray:
    """Each bin's counts in the views where little hides it."""
    light = np.percentile(counts, 80, axis=0, method="lower")
    return light.clip(min=1e-3 * abs(light.max()) + 1e-30)


def _change(values: np.ndarray) -> np.ndarray:
    return np.median(np.abs(np.diff(values, axis=0)), axis=0)


def _widest(values: np.ndarray) -> int:
    """Of a cluster, in bins."""
    return max(9, values.shape[1] // 8) | 1


def _runs(mask: np.ndarray) -> list[slice]:
    return [run for (run,) in ndimage.find_objects(ndimage.label(mask)[0])]
