"""Read a slice's spectrum along the views' radial lines, and the transpose of that.

The spectrum is (rows, cols, 2): real and imaginary parts on a grid, with margins so that no window
wraps around. A line starts at the `origin` and takes equal steps, never to the left. Each of its
points is a weighted sum over a window of `TAPS`² cells.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from qct_torch.kernels.simd import BARE, filled, fold, inlined, load, multiply_add, repeat, store
from qct_torch.kernels.threads import threaded

TAPS = 4
PLACES = 2**11  # within a cell, for which the window's weights are listed
_PAIR, _ROW = (0, 0), (0,) * 2 * TAPS
# A job takes a band of the grid's rows, which stays in the cache while every line crosses it.
BAND = 16


@inlined
def _window(plan: Any, view: int, point: int) -> tuple[int, int, int, int]:
    """Its first row and column, and where its weights down and across are listed."""
    origin, downs, rights = plan[:3]
    row = origin[0] + point * downs[view] >> 21
    col = origin[1] + point * rights[view] >> 21
    return row // PLACES, col // PLACES, row % PLACES * 2 * TAPS, col % PLACES * 2 * TAPS


@inlined
def _points(plan: Any, view: int, band: int, count: int) -> tuple[int, int]:
    """The range of a line's points whose windows begin in a band."""
    step, low = plan[1][view], (band * BAND << 32) - plan[0][0]
    high = low + (BAND << 32) - 1
    if step == 0:
        return 0, count * (low <= 0 <= high)
    low, high, step = (low, high, step) if step > 0 else (-high, -low, -step)
    return max(0, -(-low // step)), min(count, high // step + 1)


@njit(cache=True, nogil=True, **BARE)
def _read_band(plan: Any, weights: Any, grid: Any, lines: Any, band: int) -> None:
    stride = 2 * grid.shape[1]
    for view in range(len(lines)):
        first, stop = _points(plan, view, band, lines.shape[1])
        for point in range(first, stop):
            row, col, down, across = _window(plan, view, point)
            at, shares = row * stride + 2 * col, load(weights, across, _ROW)
            total = filled(shares, 0)
            for tap in range(TAPS):
                share = weights[np.uintp(down + 2 * tap)]
                total = multiply_add(load(grid, at + tap * stride, _ROW), share, total)
            store(lines, 2 * (view * lines.shape[1] + point), fold(total * shares))


@njit(cache=True, nogil=True, **BARE)
def _spread_band(plan: Any, weights: Any, grid: Any, lines: Any, band: int) -> None:
    stride = 2 * grid.shape[1]
    for view in range(len(lines)):
        first, stop = _points(plan, view, band, lines.shape[1])
        for point in range(first, stop):
            row, col, down, across = _window(plan, view, point)
            value = repeat(load(lines, 2 * (view * lines.shape[1] + point), _PAIR))
            at, values = row * stride + 2 * col, value * load(weights, across, _ROW)
            for tap in range(TAPS):
                share, place = weights[np.uintp(down + 2 * tap)], at + tap * stride
                store(grid, place, multiply_add(values, share, load(grid, place, _ROW)))


@threaded
def read_lines(plan: Any, weights: Any, grid: Any, lines: Any, bands: Any) -> None:
    """`plan` has the origin and each line's steps down and right, in units of 2⁻³² cells.

    `weights` lists each tap's weight twice, for each of the `PLACES`.
    """
    for index in prange(len(bands)):
        _read_band(plan, weights, grid, lines, bands[index])


@threaded
def spread_lines(plan: Any, weights: Any, grid: Any, lines: Any, bands: Any) -> None:
    """Adds to the grid. Windows reach into the next band, so `bands` must hold no neighbours."""
    for index in prange(len(bands)):
        _spread_band(plan, weights, grid, lines, bands[index])
