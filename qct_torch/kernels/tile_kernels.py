"""Products with the system matrix. See `simd` for lanes and quads, `columns` for the layout."""

from typing import Any

import numpy as np
from numba import njit, prange

from qct_torch.kernels.columns import ALL_VIEWS, add_column, gather, open_tile, runs_of, scatter_add
from qct_torch.kernels.simd import (
    BARE,
    QUAD,
    any_nonzero,
    filled,
    fold,
    load,
    load_index,
    load_quad,
    multiply_add,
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
        top, left, rows, cols = source.boxes[tile]
        corner, is_empty = (top * source.cols + left) * len(lanes), True
        for row in range(rows):
            for col in range(cols):
                at = corner + (row * source.cols + col) * len(lanes)
                is_empty &= not any_nonzero(load(image, at, lanes))
        if is_empty:
            continue
        cursor = open_tile(source, tile, part, frames, job)
        for place in range(frames.quads[job, 0]):
            store(buffer, place * QUAD * len(lanes), zero)
        for row in range(rows):
            for col in range(cols):
                value = load(image, corner + (row * source.cols + col) * len(lanes), lanes)
                if any_nonzero(value):
                    add_column(cursor, runs_of(cursor, row, col), value, buffer, lanes)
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


@njit(cache=True, nogil=True, **BARE)
def _backproject_tiles(
    source: Any, work: Any, frames: Any, sinogram: Any, image: Any, buffer: Any, lanes: Any
) -> None:
    job, start, stop, squared = work
    zero = filled(load_quad(sinogram, 0, lanes), 0)
    for part in range(source.view_parts):
        for tile in range(start, stop):
            cursor = open_tile(source, tile, part, frames, job)
            gather(frames.quads[job], sinogram, buffer, lanes)
            top, left, rows, cols = source.boxes[tile]
            for row in range(rows):
                for col in range(cols):
                    total, other = zero, zero
                    first_run, stop_run = runs_of(cursor, row, col)
                    for run in range(first_run, stop_run):
                        lengths = spread(cursor[1], run * QUAD, zero)
                        if squared:
                            lengths = lengths * lengths
                        rays = load_quad(buffer, load_index(cursor[0], run) * len(lanes), lanes)
                        # Two sums in turn, so that one addition need not wait for the last.
                        total, other = other, multiply_add(lengths, rays, total)
                    at = ((top + row) * source.cols + left + col) * len(lanes)
                    value = fold(total + other)
                    store(image, at, value + load(image, at, lanes) if part else value)


@threaded
def backproject(
    source: Any, frames: Any, sinograms: Any, images: Any, buffers: Any, squared: bool, lanes: Any
) -> None:
    """images[group] = Aᵀ sinograms[group], with A's entries squared if asked."""
    shares, tiles = len(buffers) // len(images), len(source.boxes)
    for index in prange(len(buffers)):
        job = np.int64(index)
        group, share = job // shares, job % shares
        work = (job, tiles * share // shares, tiles * (share + 1) // shares, squared)
        _backproject_tiles(
            source, work, frames, sinograms[group], images[group], buffers[job], lanes
        )


@njit(cache=True, nogil=True, **BARE)
def list_columns(
    source: Any, frames: Any, places: Any, values: Any, rays: Any, starts: Any
) -> None:
    """Fill a CSC matrix with the columns of the pixels at `places`: tile, row and col."""
    count, cursor = 0, open_tile(source, places[0, 0], ALL_VIEWS, frames, 0)
    for index in range(len(places)):
        if index and places[index, 0] != places[index - 1, 0]:
            cursor = open_tile(source, places[index, 0], ALL_VIEWS, frames, 0)
        first_run, stop_run = runs_of(cursor, places[index, 1], places[index, 2])
        for slot in range(first_run * QUAD, stop_run * QUAD):
            if cursor[1][slot] != 0:
                place = np.int64(cursor[0][slot // QUAD]) + slot % QUAD
                rays[count] = np.int64(frames.quads[0, 1 + place // QUAD]) * QUAD + place % QUAD
                values[count] = cursor[1][slot]
                count += 1
        starts[index + 1] = count
