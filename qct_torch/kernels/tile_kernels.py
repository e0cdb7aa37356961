"""Products with the system matrix. See `simd` for lanes and quads, `columns` for the layout."""

from typing import Any

import numpy as np
from numba import njit, prange

from qct_torch.kernels.columns import (
    ALL_VIEWS,
    add_column,
    gather,
    open_tile,
    pixels_of,
    runs_of,
    scatter_add,
)
from qct_torch.kernels.simd import (
    BARE,
    QUAD,
    filled,
    fold,
    inlined,
    load,
    load_index,
    load_quad,
    multiply_add,
    next_turn,
    spread,
    store,
)
from qct_torch.kernels.threads import threaded


@njit(cache=True, nogil=True, **BARE)
def _project_tiles(
    source: Any, work: Any, frames: Any, image: Any, sinogram: Any, buffer: Any, lanes: Any
) -> None:
    job, start, stop, part = work
    zero = filled(load_quad(buffer, 0, lanes), 0)
    for tile in range(start, stop):
        top, left = source.boxes[tile, 0], source.boxes[tile, 1]
        places = pixels_of(source, tile, image, len(lanes), frames.places[job])
        if not len(places):
            continue
        cursor = open_tile(source, tile, part, frames, job)
        for place in range(frames.quads[job, 0]):
            store(buffer, place * QUAD * len(lanes), zero)
        for visit, place in enumerate(places):
            at = (top + (place >> 16)) * source.cols + left + (place & 0xFFFF)
            value = load(image, at * len(lanes), lanes)
            add_column(cursor, runs_of(cursor, places, visit), value, buffer, lanes)
        scatter_add(frames.quads[job], buffer, sinogram, lanes)


@threaded
def project(source: Any, frames: Any, images: Any, sums: Any, buffers: Any, lanes: Any) -> None:
    """sums[group, 0] = A images[group]. A job projects a share of the tiles in a part of the views.

    Neighbouring parts touch the same quad, so they take turns between two sums.
    """
    groups, count, length = sums.shape
    parts, tiles = source.view_parts, len(source.boxes)
    turns = min(2, parts)
    shares = count // turns
    for index in prange(groups * count):
        sums[index // count, index % count][:] = 0
    for slot in prange(groups * shares * parts):
        job = np.int64(slot)  # prange's is typed both signed and unsigned, and would compile twice
        group, share, part = job // (shares * parts), job // parts % shares, job % parts
        work = (job, tiles * share // shares, tiles * (share + 1) // shares, part)
        own = sums[group, share * turns + part % turns]
        _project_tiles(source, work, frames, images[group], own, buffers[job], lanes)
    for group in range(groups):
        total = sums[group, 0]
        for index in range(1, count):
            addend = sums[group, index]
            for at in range(0, length, QUAD * len(lanes)):
                store(total, at, load_quad(total, at, lanes) + load_quad(addend, at, lanes))


@inlined
def _added(cursor: Any, run: int, buffer: Any, squared: bool, total: Any, lanes: Any) -> Any:
    lengths = spread(cursor[1], run * QUAD, total)
    rays = load_quad(buffer, load_index(cursor[0], run) * len(lanes), lanes)
    return multiply_add(lengths * lengths if squared else lengths, rays, total)


@inlined
def _column_sum(cursor: Any, runs: Any, buffer: Any, squared: bool, lanes: Any) -> Any:
    """Two sums in turn, so that one addition need not wait for the last."""
    total = other = filled(load_quad(buffer, 0, lanes), 0)
    for run in range(runs[0], runs[1]):
        total, other = other, _added(cursor, run, buffer, squared, total, lanes)
    return fold(total + other)


@njit(cache=True, nogil=True, **BARE)
def _backproject_tiles(
    source: Any, work: Any, frames: Any, sinogram: Any, image: Any, buffer: Any, lanes: Any
) -> None:
    job, start, stop, squared = work
    for part in range(source.view_parts):
        for tile in range(start, stop):
            cursor = open_tile(source, tile, part, frames, job)
            gather(frames.quads[job], sinogram, buffer, lanes)
            top, left = source.boxes[tile, 0], source.boxes[tile, 1]
            places = pixels_of(source, tile, image, 0, frames.places[job])
            for visit, place in enumerate(places):
                runs = runs_of(cursor, places, visit)
                if squared:
                    value = _column_sum(cursor, runs, buffer, True, lanes)
                else:
                    value = _column_sum(cursor, runs, buffer, False, lanes)
                at = ((top + (place >> 16)) * source.cols + left + (place & 0xFFFF)) * len(lanes)
                store(image, at, value + load(image, at, lanes) if part else value)


@threaded
def backproject(
    source: Any, frames: Any, sinograms: Any, images: Any, buffers: Any, squared: bool, lanes: Any
) -> None:
    """images[group] = Aᵀ sinograms[group], with A's entries squared if asked."""
    shares, tiles = len(buffers) // len(images), len(source.boxes)
    turns = np.zeros(1, np.int64)
    for _ in prange(len(buffers)):
        job = next_turn(turns)
        while job < len(buffers):
            group, share = job // shares, job % shares
            work = (job, tiles * share // shares, tiles * (share + 1) // shares, squared)
            _backproject_tiles(
                source, work, frames, sinograms[group], images[group], buffers[job], lanes
            )
            job = next_turn(turns)


@njit(cache=True, nogil=True, **BARE)
def list_columns(
    source: Any, frames: Any, tiles: Any, places: Any, values: Any, rays: Any, starts: Any
) -> None:
    """Fill a CSC matrix with the columns of the pixels at `places` in their `tiles`."""
    count, first, cursor = 0, 0, open_tile(source, tiles[0], ALL_VIEWS, frames, 0)
    for index in range(len(places)):
        if index and tiles[index] != tiles[index - 1]:
            first, cursor = index, open_tile(source, tiles[index], ALL_VIEWS, frames, 0)
        first_run, stop_run = runs_of(cursor, places[first:], index - first)
        for slot in range(first_run * QUAD, stop_run * QUAD):
            if cursor[1][slot] != 0:
                place = np.int64(cursor[0][slot // QUAD]) + slot % QUAD
                rays[count] = np.int64(frames.quads[0, 1 + place // QUAD]) * QUAD + place % QUAD
                values[count] = cursor[1][slot]
                count += 1
        starts[index + 1] = count
