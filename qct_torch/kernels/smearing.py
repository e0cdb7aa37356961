"""FBP's backprojection: each pixel sums the filtered views, interpolated where it falls.

Lengths are in pixels. A vector holds two rows of a tile, whose pixels all fall within a few
windows of the detector, and mostly within one. Every pixel adds its views in order, whatever the
threads. A line is a view with one zero before it and at least `WINDOW + 1` after.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from qct_torch.kernels.simd import (
    BARE,
    filled,
    floor,
    if_less,
    inlined,
    load,
    load_index,
    lookup,
    maximum,
    minimum,
    multiply_add,
    store,
    store_indices,
)
from qct_torch.kernels.threads import threaded

WINDOW = 16  # bins, and the width of every vector
TILE = 8  # pixels a side
_LANES = (0,) * WINDOW
# What a job's tiles read of a block of views stays in the first cache.
_JOB_TILES = 8  # a side
_BLOCK = 64
# The rows of a tile's plan for a block, and of its whole numbers.
_ACROSS, _DEPTH, _SHIFT = range(0, 3 * _BLOCK, _BLOCK)
_FIRST, _LAST, _FITS = range(0, 3 * _BLOCK, _BLOCK)
_SLACK = 0.25  # bins, for rounding
_NEAREST = 1e-3  # of the source's distance


@inlined
def _plan(scan: Any, x: float, y: float, start: int, stop: int, plan: Any, bounds: Any) -> None:
    """Where the tile whose first pixel is at (x, y) falls in each view."""
    cosines, sines, _, bins, axis, scale, convergence = scan
    for view in range(start, stop, WINDOW):
        cos, sin, at = load(cosines, view, _LANES), load(sines, view, _LANES), view - start
        low, high = filled(cos, np.inf), filled(cos, -np.inf)
        for right in (x, x + (TILE - 1)):
            for up in (y, y - (TILE - 1)):
                place = (cos * right + sin * up) * scale
                if convergence:
                    depth = (cos * up - sin * right) * convergence + 1
                    place = place / maximum(depth, _NEAREST)
                    # A tile that overhangs the image may reach the source, and then sees all bins.
                    low = if_less(_NEAREST, depth, low, -np.inf)
                    high = if_less(_NEAREST, depth, high, np.inf)
                low, high = minimum(low, place), maximum(high, place)
        low, high = floor(low + (axis - _SLACK)), floor(high + (axis + _SLACK))
        first, last = minimum(maximum(low, 0), bins + 1), maximum(minimum(high, bins), -1)
        spill = maximum(high - low - (WINDOW - 1), maximum(first - low, low - first))
        store(plan, _ACROSS + at, (cos * x + sin * y) * scale)
        store(plan, _DEPTH + at, (cos * y - sin * x) * convergence + 1)
        store(plan, _SHIFT + at, axis - first)
        store_indices(bounds, _FIRST + at, first)
        store_indices(bounds, _LAST + at, last)
        store_indices(bounds, _FITS + at, if_less(0, spill, 0, 1))


@inlined
def _sample(lines: Any, start: int, place: Any) -> Any:
    before, after = lookup(lines, start, place), lookup(lines, start + 1, place)
    return multiply_add(place - floor(place), after - before, before)


@inlined
def _add(total: Any, across: Any, depth: Any, window: Any, is_fan: bool, fits: bool) -> Any:
    """`total` plus a view's value at these pixels."""
    lines, start, span, shift = window
    nearness = 1 / depth
    place = multiply_add(across, nearness, shift) if is_fan else across + shift
    if fits:
        value = _sample(lines, start, place)
    else:
        value = filled(total, 0)
        for skip in range(0, span, WINDOW):
            within = place - skip
            found = _sample(lines, start + skip, if_less(within, WINDOW, maximum(within, 0), 0))
            value = if_less(within, 0, value, if_less(within, WINDOW, found, 0))
    return multiply_add(value, nearness * nearness, total) if is_fan else total + value


@inlined
def _add_view(sums: Any, across: Any, depth: Any, window: Any, is_fan: bool, fits: bool) -> Any:
    """`across` and `depth` hold the first vector and the step to the next."""
    (a, da), (d, dd) = across, depth
    return (
        _add(sums[0], a, d, window, is_fan, fits),
        _add(sums[1], a + da, d + dd, window, is_fan, fits),
        _add(sums[2], multiply_add(da, 2, a), multiply_add(dd, 2, d), window, is_fan, fits),
        _add(sums[3], multiply_add(da, 3, a), multiply_add(dd, 3, d), window, is_fan, fits),
    )


@inlined
def _add_block(
    scan: Any, lines: Any, views: Any, plan: Any, bounds: Any, tiles: Any, at: int, is_fan: bool
) -> None:
    cosines, sines, offsets, _, _, scale, convergence = scan
    right, up = load(offsets, 0, _LANES), load(offsets, WINDOW, _LANES)
    step = filled(up, -WINDOW // TILE)
    sums = (
        load(tiles, at, _LANES),
        load(tiles, at + WINDOW, _LANES),
        load(tiles, at + 2 * WINDOW, _LANES),
        load(tiles, at + 3 * WINDOW, _LANES),
    )
    start, stop = views
    for index in range(stop - start):
        view = np.uintp(start + index)
        cos, sin = cosines[view], sines[view]
        across = multiply_add(up * scale, sin, plan[_ACROSS + index])
        depth = multiply_add(up * convergence, cos, plan[_DEPTH + index])
        acrosses = multiply_add(right * scale, cos, across), step * scale * sin
        depths = multiply_add(right * -convergence, sin, depth), step * convergence * cos
        first = load_index(bounds, _FIRST + index)
        span = load_index(bounds, _LAST + index) + 1 - first
        window = (lines, (start + index) * lines.shape[1] + first, span, plan[_SHIFT + index])
        if load_index(bounds, _FITS + index):
            sums = _add_view(sums, acrosses, depths, window, is_fan, True)
        else:
            sums = _add_view(sums, acrosses, depths, window, is_fan, False)
    for part in range(len(sums)):
        store(tiles, at + part * WINDOW, sums[part])


@njit(cache=True, nogil=True, **BARE)
def _smear_job(
    scan: Any, lines: Any, corner: Any, top: int, left: int, plan: Any, bounds: Any, tiles: Any
) -> None:
    rows, cols = tiles.shape[:2]
    for start in range(0, len(lines), _BLOCK):
        stop = min(start + _BLOCK, len(lines))
        for row in range(top, min(top + _JOB_TILES, rows)):
            for col in range(left, min(left + _JOB_TILES, cols)):
                x, y = corner[0] + col * TILE, corner[1] - row * TILE
                _plan(scan, x, y, start, stop, plan, bounds)
                at = (row * cols + col) * TILE * TILE
                # The constants let the compiler drop what a case does not need.
                if scan[-1]:
                    _add_block(scan, lines, (start, stop), plan, bounds, tiles, at, True)
                else:
                    _add_block(scan, lines, (start, stop), plan, bounds, tiles, at, False)


@threaded
def _smear(scan: Any, lines: Any, corner: Any, tiles: Any) -> None:
    down, along = -(-tiles.shape[0] // _JOB_TILES), -(-tiles.shape[1] // _JOB_TILES)
    for job in prange(down * along):
        plan, bounds = np.empty(3 * _BLOCK, lines.dtype), np.empty(3 * _BLOCK, np.int32)
        top, left = np.intp(job) // along * _JOB_TILES, np.intp(job) % along * _JOB_TILES
        _smear_job(scan, lines, corner, top, left, plan, bounds, tiles)


def smeared(
    views: np.ndarray,
    angles: Any,
    shape: tuple[int, int],
    axis: float,
    scale: float,
    convergence: float,
    corner: tuple[float, float] | None = None,
) -> np.ndarray:
    """(views, bins) to an image. The axis falls on bin `axis`, and a pixel there spans `scale`."""
    (rows, cols), bins = shape, views.shape[1]
    lines = np.pad(views, ((0, 0), (1, WINDOW + 1)))
    angles = np.pad(angles, (0, -len(angles) % WINDOW))
    down, right = np.divmod(np.arange(WINDOW), TILE)
    tables = np.cos(angles), np.sin(angles), np.concatenate([right, -down])
    scan = (*(table.astype(views.dtype) for table in tables), bins, axis + 1, scale, convergence)
    tiles = np.zeros((-(-rows // TILE), -(-cols // TILE), TILE, TILE), views.dtype)
    _smear(scan, np.ascontiguousarray(lines), corner or ((1 - cols) / 2, (rows - 1) / 2), tiles)
    return tiles.swapaxes(1, 2).reshape(len(tiles) * TILE, -1)[:rows, :cols]
