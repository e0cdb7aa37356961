"""One way to walk the system matrix's columns, whether they are stored or computed.

A pixel's column is a list of *runs*, each of four entries for four consecutive rays. A tile lists
the quads of rays that its pixels touch, and its runs point into a small buffer of just those. The
`source` is `Footprints` or a stored `Tiles`; numba compiles a kernel for each.
"""

from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from numba import njit
from numba.extending import overload

from qct_torch.kernels.footprints import BLOCK, TABLE, Beam, Footprints, columns, plan_tile
from qct_torch.kernels.lanes import rows_for
from qct_torch.kernels.simd import (
    BARE,
    QUAD,
    load_index,
    load_quad,
    multiply_add,
    repeat,
    spread,
    store,
)

TILE_SIDE = 16
ALL_VIEWS = -1
# An image of up to this many tiles fits in the cache whole.
_ONE_TILE = 6.25
_GROUP = 8  # pixels whose columns are computed together
_STORED_CURSOR = 4  # its length


class Frames(NamedTuple):
    """Working space, one row a job."""

    quads: np.ndarray  # their count, then the sinogram's quad for each place in the buffer
    table: np.ndarray
    run_rays: np.ndarray
    entries: np.ndarray
    places: np.ndarray  # the pixels to visit in a tile, each as row << 16 | col


def frames_for(source: Any, jobs: int) -> Frames:
    blocks = -(-len(source.sines) // BLOCK) if isinstance(source, Footprints) else 0
    runs = blocks and (blocks * source.most_runs + 1) * BLOCK * _GROUP
    pixels = int(source.boxes[0, 2:].prod()) + 1
    lengths = (source.buffer_rays // QUAD + 1, blocks * TABLE, runs, runs * QUAD, pixels)
    kinds = (np.int32, np.float32, np.uint32, np.float32, np.int32)
    like = np.zeros(0, np.float32)
    return Frames(*(rows_for(like, jobs, n).view(k) for n, k in zip(lengths, kinds, strict=True)))


@lru_cache(maxsize=16)
def tile_boxes(rows: int, cols: int, side: int = TILE_SIDE) -> np.ndarray:
    """(tiles, 4): top, left, rows, cols."""
    if rows * cols <= _ONE_TILE * side**2:
        side = max(rows, cols)
    top, left = np.mgrid[:rows:side, :cols:side].reshape(2, -1)
    return np.stack([top, left, np.minimum(side, rows - top), np.minimum(side, cols - left)], 1)


def open_tile(source: Any, tile: int, part: int, frames: Any, job: int) -> Any:
    """List a tile's quads in one part of the views. Returns a cursor for `runs_of`.

    The cursor begins with the arrays of the runs' rays and entries. It borrows them, so the caller
    must be compiled without reference counts (`_nrt=False`).
    """
    raise NotImplementedError("only inside a kernel")


def runs_of(cursor: Any, places: Any, visit: int) -> tuple[int, int]:
    """The first run of the open tile's pixel places[visit], and the one after its last.

    They must be visited in order, from 0.
    """
    raise NotImplementedError("only inside a kernel")


def stored_at(cursor: Any, place: int) -> int:
    """Where to prefetch for a pixel that comes soon."""
    raise NotImplementedError("only inside a kernel")


# numba compares these functions' signatures with their inner ones, annotations included.
@overload(open_tile, jit_options=cast(Any, BARE))
def _open_tile(source, tile, part, frames, job):  # type: ignore[no-untyped-def]
    def computed(source, tile, part, frames, job):  # type: ignore[no-untyped-def]
        count = len(source.sines) if part == ALL_VIEWS else source.part_views
        first = max(0, part) * count
        stop = min(len(source.sines), first + count)
        table, quads = frames.table[job], frames.quads[job]
        blocks, quads[0], runs = plan_tile(
            source, source.boxes[tile], first, stop, table, quads[1:]
        )
        beam = Beam(source.spacing, source.convergence, source.unit, source.is_line)
        return (
            frames.run_rays[job],
            frames.entries[job],
            table,
            blocks,
            beam,
            runs,
        )

    def stored(source, tile, part, frames, job):  # type: ignore[no-untyped-def]
        first, quads = source.first_quad[tile], frames.quads[job]
        quads[0] = source.first_quad[tile + 1] - first
        for place in range(quads[0]):
            quads[place + 1] = source.quads[first + place]
        columns = source.first_run[source.first_column[tile] :]
        return source.run_rays, source.entries, columns, source.boxes[tile, 3]

    return computed if source.instance_class is Footprints else stored


@overload(runs_of, inline="always")
def _runs_of(cursor, places, visit):  # type: ignore[no-untyped-def]
    def computed(cursor, places, visit):  # type: ignore[no-untyped-def]
        run_rays, entries, table, blocks, beam, runs = cursor
        stride, slot = (runs + 2 * BLOCK - 1) // BLOCK * BLOCK, visit & (_GROUP - 1)
        if slot == 0:
            columns(
                table, blocks, places[visit : visit + _GROUP], beam, (run_rays, entries, stride)
            )
        return slot * stride, slot * stride + runs

    def stored(cursor, places, visit):  # type: ignore[no-untyped-def]
        place = load_index(places, visit)
        at = (place >> 16) * cursor[3] + (place & 0xFFFF)
        return load_index(cursor[2], at), load_index(cursor[2], at + 1)

    return stored if len(cursor) == _STORED_CURSOR else computed


@overload(stored_at, inline="always")
def _stored_at(cursor, place):  # type: ignore[no-untyped-def]
    if len(cursor) != _STORED_CURSOR:
        return lambda cursor, place: 0
    return lambda cursor, place: load_index(cursor[2], (place >> 16) * cursor[3] + (place & 0xFFFF))


@njit(inline="always")
def pixels_of(source: Any, tile: int, values: Any, depth: int, places: Any) -> Any:
    """A tile's pixels in order. Given `values`, `depth` for each pixel, those with any but 0."""
    (top, left, rows, cols), count = source.boxes[tile], 0
    for row in range(rows):
        for col in range(cols):
            first, is_used = ((top + row) * source.cols + left + col) * depth, depth == 0
            for at in range(first, first + depth):
                is_used |= values[np.uintp(at)] != 0
            places[count] = row << 16 | col
            count += is_used
    return places[:count]


@njit(inline="always")
def gather(quads: Any, sinogram: Any, buffer: Any, lanes: Any) -> None:
    """Copy the rays that a tile touches into its buffer."""
    size = QUAD * len(lanes)
    for place in range(quads[0]):
        store(buffer, place * size, load_quad(sinogram, load_index(quads, place + 1) * size, lanes))


@njit(inline="always")
def scatter_add(quads: Any, buffer: Any, sinogram: Any, lanes: Any) -> None:
    size = QUAD * len(lanes)
    for place in range(quads[0]):
        at = load_index(quads, place + 1) * size
        store(sinogram, at, load_quad(sinogram, at, lanes) + load_quad(buffer, place * size, lanes))


@njit(inline="always")
def add_column(cursor: Any, runs: Any, factor: Any, buffer: Any, lanes: Any) -> None:
    """buffer += factor * the column made of `runs`."""
    factors = repeat(factor)
    for run in range(runs[0], runs[1]):
        at = load_index(cursor[0], run) * len(lanes)
        entries = spread(cursor[1], run * QUAD, factors)
        store(buffer, at, multiply_add(entries, factors, load_quad(buffer, at, lanes)))
