"""Tell whether the sample or its stage moved, from views as (views, rows, bins).

A turning object changes its views smoothly. A view that departs from its neighbours has moved if a
shift explains the departure.
"""

import math
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from scipy import ndimage

from qct_torch.geometry import Geometry
from qct_torch.operators.ramp import coverage
from qct_torch.scans.intensities import noise

_FEWEST_VIEWS, _FEWEST_BINS, _FEWEST_ROWS = 20, 16, 12
_WIDEST_STEP = math.radians(15.1)
_NEIGHBOURS = 6
_LEAST_SHIFT = 0.6  # pixels after binning
_EXPLAINED = 0.6  # of the departure's power
_SURELY = 8  # times the shift that white noise would feign; real noise is stronger


def movement(
    read: Callable[[], np.ndarray],
    geometry: Geometry,
    row_stride: int,
    binning: int,
    corrected: Collection[str] = (),
) -> dict[str, Any]:
    """The step's record, and a warning if they moved. `read` gives every `row_stride`th row."""
    angles, order = np.unique(np.round(np.mod(geometry.angles, 2 * math.pi), 6), return_index=True)
    step = float(np.median(np.diff(angles))) if len(angles) > 1 else math.inf
    if len(angles) < _FEWEST_VIEWS or step > _WIDEST_STEP or geometry.bins < _FEWEST_BINS:
        return {"found": "not determined: too few views"}
    frames = read()[order]
    # Detail finer than it travels from view to view would not change smoothly.
    width = max(1.5, geometry.bins / 2 * step, geometry.bins / 64)
    pool = max(1, int(width / 2))
    pooled = (
        frames[..., : geometry.bins // pool * pool].reshape(*frames.shape[:2], -1, pool).mean(3)
    )
    error = noise(frames[:: 1 + len(frames) // 8]) / math.sqrt(pool)
    has_rows = frames.shape[1] >= _FEWEST_ROWS
    blur = (0, max(1.0, width / 2 / row_stride) * has_rows, width / pool)
    smooth = ndimage.gaussian_filter(pooled, blur, mode="nearest")
    expected = np.tensordot(_interpolation(angles, coverage(geometry).closed), smooth, 1)
    pitches = {2: pool, 1: row_stride} if has_rows else {2: pool}
    shifts = _shifts(smooth, expected, pitches, error)
    if has_rows and not geometry.convergence:  # each row keeps its sum, however slow the creep
        sums = ndimage.gaussian_filter1d(frames.mean(2, keepdims=True), 1, 1, mode="nearest")
        usual = np.broadcast_to(np.median(sums, axis=0), sums.shape)
        creep = _shifts(sums, usual, {1: row_stride}, error * math.sqrt(pool / geometry.bins))
        shifts[1] = max(shifts[1], creep[1])
    along = [
        name
        for at, name in ((2, "bins"), (1, "rows"))
        if shifts.get(at, 0) > _LEAST_SHIFT * binning
    ]
    if not along:
        return {"found": "none"}
    most = max(shifts.values())
    if left := [name for name in along if name not in corrected]:
        warnings.warn(
            f"The sample or its stage moved during the scan: views lie up to {most:.1f} pixels "
            f"from where the others put them, along the {' and '.join(left)}. This movement blurs "
            "or doubles edges, and is not corrected: calibrate= is off, or could not measure it.",
            stacklevel=2,
        )
    return {"found": f"along the {' and '.join(along)}", "largest_shift": round(most, 2)}


def _interpolation(angles: np.ndarray, is_closed: bool) -> np.ndarray:
    """Each view from its neighbours, exactly up to the second harmonic. Those at an end stay."""
    count, reach = len(angles), _NEIGHBOURS // 2
    matrix, step = np.eye(count), np.median(np.diff(angles))
    for view in range(count):
        others = (view + np.r_[-reach:0, 1 : reach + 1]) % count
        apart = np.angle(np.exp(1j * (angles[others] - angles[view])))
        if np.abs(apart).max() < (reach + 1.5 + 2 * is_closed) * step:
            waves = [wave(order * apart) for order in (1, 2) for wave in (np.cos, np.sin)]
            matrix[view, view] = 0
            matrix[view, others] = np.linalg.lstsq(
                np.array([apart**0, *waves]), [1, 1, 0, 1, 0], rcond=1e-14
            )[0]
    return matrix


def _shifts(
    views: np.ndarray, expected: np.ndarray, pitches: dict[int, int], error: float
) -> dict[int, float]:
    """By axis, the largest sure shift in pixels. 0 unless shifts explain most departures."""
    largest, total, explained = np.zeros(len(pitches)), 0.0, 0.0
    for own, usual in zip(views, expected, strict=True):
        slopes = [np.gradient(usual, pitch, axis=at - 1).ravel() for at, pitch in pitches.items()]
        # A beam that flickers moves a view's level, not its place.
        terms = np.array([*slopes, (own - usual).ravel()], float)
        terms -= terms.mean(1, keepdims=True)
        *_, departure = terms
        inverse = np.linalg.pinv(terms[:-1] @ terms[:-1].T, hermitian=True)
        shift = inverse @ terms[:-1] @ departure
        power, gained = departure @ departure, shift @ terms[:-1] @ departure
        is_sure = np.abs(shift) > _SURELY * error * np.sqrt(inverse.diagonal().clip(min=0))
        # Along a rod's length, the faintest slope would feign any shift.
        parts = shift**2 * np.square(terms[:-1]).sum(1)
        is_sure &= (gained > _EXPLAINED * power) & (parts > 0.25 * gained)
        largest = np.maximum(largest, np.abs(shift) * is_sure)
        total, explained = total + power, explained + gained * is_sure.any()
    return dict(zip(pitches, (largest * (explained > 0.4 * total)).tolist(), strict=True))
