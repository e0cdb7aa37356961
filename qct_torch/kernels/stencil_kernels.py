"""The inner loops of `stencils`, on flat images with the slices innermost.

`edges[e, p]` belongs to the edge from p to p + shifts[e]. It is 0 where that would leave the image,
so rows need no ends. Bytes stand for their squares, and given `factors` an edge's weight is
multiplied by the sum of those at its two pixels.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from qct_torch.kernels.simd import (
    BARE,
    LANES,
    WIDTH,
    decoded,
    filled,
    inlined,
    load,
    load_index,
    load_within,
    multiply_add,
    square_root,
    store_within,
)
from qct_torch.kernels.threads import threaded

PATCH = 5  # pixels a side
LINE = 64  # a cache line of bytes
_LINE = (0,) * LINE
_SEGMENT, _BAND = 2**13, 32  # a job's values, and its rows of patches


@inlined
def _read(values: Any, at: int, is_inner: bool) -> Any:
    return load(values, at, LANES) if is_inner else load_within(values, at, 0, len(values), LANES)


@inlined
def edge(plane: Any, factors: Any, at: int, shift: int, like: Any) -> Any:
    weight = decoded(_read(plane, at, False), like)
    if len(factors):
        return weight * (_read(factors, at, False) + _read(factors, at + shift, False))
    return weight


@inlined
def _around(graph: Any, image: Any, at: int, power: int, is_inner: bool) -> Any:
    edges, factors, shifts = graph
    value = own = _read(image, at, is_inner)
    total = degree = filled(value, 0)
    if len(factors):
        own = _read(factors, at, is_inner)
    for index in range(len(shifts)):
        shift, plane = load_index(shifts, index), edges[np.uintp(index)]
        ahead = decoded(_read(plane, at, is_inner), value)
        behind = decoded(_read(plane, at - shift, is_inner), value)
        if len(factors):
            ahead = ahead * (own + _read(factors, at + shift, is_inner))
            behind = behind * (own + _read(factors, at - shift, is_inner))
        degree = degree + ahead + behind
        if power:
            rise = _read(image, at + shift, is_inner) - value
            fall = _read(image, at - shift, is_inner) - value
            if power == 2:
                rise, fall = rise * rise, fall * fall
            total = total + ahead * rise + behind * fall
    return value, total, degree


@inlined
def around(graph: Any, reach: int, image: Any, at: int, power: int) -> Any:
    """A vector's values, Σ weight * (neighbour - value)^power, and Σ weight."""
    if reach <= at <= len(image) - WIDTH - reach:
        return _around(graph, image, at, power, True)
    return _around(graph, image, at, power, False)


@inlined
def reach_of(shifts: Any) -> int:
    reach = 0
    for shift in shifts:
        reach = max(reach, abs(shift))
    return reach


@njit(cache=True, nogil=True, **BARE)
def _sum_segment(graph: Any, image: Any, power: int, total: Any, start: int) -> None:
    reach = reach_of(graph[2])
    for at in range(start, min(start + _SEGMENT, len(image)), WIDTH):
        _, powers, degree = around(graph, reach, image, at, power)
        store_within(total, at, len(total), powers if power else degree)


@threaded
def neighbour_sums(
    edges: Any, factors: Any, shifts: Any, image: Any, power: int, total: Any
) -> None:
    for job in prange(-(-len(image) // _SEGMENT)):
        _sum_segment((edges, factors, shifts), image, power, total, np.int64(job) * _SEGMENT)


@njit(cache=True, nogil=True, **BARE)
def _weigh_plane(plane: Any, factors: Any, shift: int, weights: Any) -> None:
    like = _read(factors, 0, False)
    for at in range(0, len(plane), WIDTH):
        store_within(weights, at, len(plane), edge(plane, factors, at, shift, like))


@threaded
def edge_weights(edges: Any, factors: Any, shifts: Any, weights: Any) -> None:
    for index in prange(len(shifts)):
        _weigh_plane(edges[index], factors, shifts[index], weights[index])


@inlined
def _row_distance(padded: Any, at: int, shift: int, lanes: int) -> Any:
    total = filled(load_within(padded, at, 0, 0, _LINE), 0)
    for own in range(at, at + PATCH * lanes, lanes):
        far = load_within(padded, own + shift, 0, len(padded), _LINE)
        difference = far - load_within(padded, own, 0, len(padded), _LINE)
        total = multiply_add(difference, difference, total)
    return total


@njit(cache=True, nogil=True, **BARE)
def _liken_band(padded: Any, layout: Any, shifts: Any, levels: Any, codes: Any, top: int) -> None:
    rows, length, lanes, corner, stride = layout
    for left in range(0, length, LINE):
        for index, shift in enumerate(shifts):
            at, (gain, least) = corner + top * stride + left, levels[index]
            a = b = c = d = filled(load_within(padded, at, 0, 0, _LINE), 0)
            for row in range(top + 1 - PATCH, min(top + _BAND, rows)):
                newest = _row_distance(padded, at, shift, lanes)
                if row >= top:
                    unlike = multiply_add((a + b) + (c + d) + newest, 1 / PATCH**2, 1)
                    code = gain / (unlike * unlike * unlike) + least
                    if codes.itemsize == 1:
                        code = square_root(code) + 0.5
                    store_within(codes[index], row * length + left, (row + 1) * length, code)
                a, b, c, d, at = b, c, d, newest, at + stride


@threaded
def patch_codes(padded: Any, layout: Any, shifts: Any, levels: Any, codes: Any) -> None:
    """`layout`: the rows, their length, a pixel's values, the first patch's place, its stride."""
    for band in prange(-(-layout[0] // _BAND)):
        _liken_band(padded, layout, shifts, levels, codes, np.int64(band) * _BAND)


@njit(cache=True, nogil=True)
def _blur_row(image: Any, taps: Any, lanes: int, row: Any, target: Any) -> None:
    (rows, length), reach = image.shape, len(taps) // 2
    line = np.zeros(length + 2 * reach * lanes, image.dtype)
    middle = line[reach * lanes :]
    for index, tap in enumerate(taps):
        source = image[min(max(0, row + index - reach), rows - 1)]
        for at in range(length):
            middle[at] += tap * source[at]
    for at in range(reach * lanes):
        line[at], middle[length + at] = middle[at % lanes], middle[length - lanes + at % lanes]
    target[:] = 0
    for index, tap in enumerate(taps):
        source = line[index * lanes :]
        for at in range(length):
            target[at] += tap * source[at]


@threaded
def blur(image: Any, taps: Any, lanes: int, blurred: Any) -> None:
    """Along both axes of (rows, cols * lanes), with the outermost pixels repeated."""
    for row in prange(len(image)):
        _blur_row(image, taps, lanes, np.int64(row), blurred[row])
