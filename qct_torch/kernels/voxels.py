"""A volume's columns: a pixel's runs in the plane, times a short run of detector rows.

Volumes are (rows, cols, slices) and their rays (views, bins, detector rows), so the voxels above
one pixel share its runs and fill the vectors. A tile's buffer holds `axial.height` numbers a ray.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from qct_torch.kernels.columns import open_tile, runs_of
from qct_torch.kernels.footprints import BLOCK, TABLE, runs_and_views
from qct_torch.kernels.simd import (
    BARE,
    QUAD,
    absolute,
    any_nonzero,
    filled,
    if_less,
    inlined,
    lane_numbers,
    load,
    load_index,
    load_within,
    maximum,
    minimum,
    multiply_add,
    store,
    store_within,
)
from qct_torch.kernels.threads import threaded

WIDTH = 16
LANES = (0,) * WIDTH
# As `pair`: each entry itself. From 0 on, its product with that of the voxel so many slices on.
SINGLE = -1


class Axial(NamedTuple):
    """Slice z falls on row `row_centre + (z - slice_centre) * slope / depth`."""

    slices: int
    rows: int
    height: int  # the rows, rounded up to whole vectors
    slice_centre: float
    row_centre: float
    slope: float
    convergence: float  # 0 where each row sees one slice
    aperture: float  # the share of a row's height over which it averages


def line_length(axial: Axial) -> int:
    """Of the slices or the rows, with a margin on both sides."""
    return max(axial.slices, axial.rows) + 4 * WIDTH


@inlined
def exchange(quads: Any, rays: Any, buffer: Any, axial: Any, action: int) -> None:
    """Copy a tile's rays into its buffer (0), subtract them from it (-1), or add it to them (1)."""
    for place in range(quads[0] * QUAD):
        start = (load_index(quads, 1 + place // QUAD) * QUAD + place % QUAD) * axial.rows
        stop = min(start + axial.rows, len(rays))
        for row in range(0, axial.height, WIDTH):
            at, theirs = place * axial.height + row, load_within(rays, start + row, 0, stop, LANES)
            if action > 0:
                store_within(rays, start + row, stop, theirs + load(buffer, at, LANES))
            else:
                store(buffer, at, load(buffer, at, LANES) - theirs if action else theirs)


@inlined
def _shadow(
    source: Any, axial: Any, row: int, col: int, view: int
) -> tuple[float, float, int, int]:
    """The first slice's row, the rows a slice, and the range of rows that the column hits."""
    x, y, at = col - (source.cols - 1) / 2, (source.rows - 1) / 2 - row, np.uintp(view)
    slope = axial.slope / (1 + axial.convergence * (y * source.cosines[at] - x * source.sines[at]))
    first = axial.row_centre - axial.slice_centre * slope
    low, high = first - (slope + 1) / 2, first + axial.slices * slope + 1.5
    return first, slope, max(0, int(low)) // WIDTH * WIDTH, min(axial.rows, int(high))


@inlined
def _resampled(line: Any, at: int, count: int, spacing: Any, shape: Any, pair: int) -> Any:
    """Σ overlap * line[at + j], for 16 cells whose centres lie at `spacing`: first and step.

    Lane l reads j = l + shift, so each shift is a plain load, and few are needed.
    """
    (first, step), (half, most) = spacing, shape
    base = math.floor(first)
    drift = (WIDTH - 1) * (step - 1)
    low = max(base + math.floor(first - base + min(0, drift) - half) + 1, 1 - WIDTH)
    high = min(base + math.ceil(first - base + max(0, drift) + half), count)
    total = filled(load(line, at, LANES), 0)
    distance = multiply_add(lane_numbers(total), step - 1, first - low)
    for shift in range(low, high):
        overlap = minimum(maximum(half - absolute(distance), 0), most)
        if pair != SINGLE:
            overlap = overlap * minimum(maximum(half - absolute(distance + pair * step), 0), most)
        total = multiply_add(overlap, load(line, at + shift, LANES), total)
        distance = distance - 1
    return total


@njit(cache=True, nogil=True, **BARE)
def gather_column(
    source: Any,
    axial: Any,
    cursor: Any,
    pixel: Any,
    buffer: Any,
    weights: Any,
    pair: int,
    lines: Any,
    sums: Any,
) -> None:
    """sums[z] += Σ entry * buffer * weights over the runs just made. `weights` may be empty."""
    (row, col, view), (run_rays, entries, table, blocks, _) = pixel, cursor
    zero, length, done = filled(load(sums, 0, LANES), 0), len(lines) // BLOCK, 0
    gain = 1 / axial.aperture if pair == SINGLE else 1 / axial.aperture**2
    for block in range(blocks):
        runs, views = runs_and_views(table, block * TABLE)
        # First all the block's views: a line is read at an offset, best not right after its store.
        for lane in range(views if runs else 0):
            _, _, low, high = _shadow(source, axial, row, col, view + lane)
            for start in range(low, high, WIDTH):
                total = zero
                for run in range(done + lane, done + runs * views, views):
                    at = load_index(run_rays, run) * axial.height + start
                    for slot in range(QUAD):
                        entry, rays = entries[np.uintp(run * QUAD + slot)], load(buffer, at, LANES)
                        if len(weights):
                            rays = rays * load(weights, at, LANES)
                        total = multiply_add(rays, entry if pair == SINGLE else entry**2, total)
                        at += axial.height
                store(lines, lane * length + WIDTH + start, total)
        for lane in range(views if runs else 0):
            first, slope, _, high = _shadow(source, axial, row, col, view + lane)
            shape = ((slope + axial.aperture) / 2, min(slope, axial.aperture))
            for z in range(0, axial.slices, WIDTH):
                spacing = (first + z * slope, slope)
                found = _resampled(lines, lane * length + WIDTH, high, spacing, shape, pair)
                store(sums, z, multiply_add(found, gain, load(sums, z, LANES)))
        done, view = done + runs * views, view + views


@njit(cache=True, nogil=True, **BARE)
def add_voxels(source: Any, axial: Any, cursor: Any, pixel: Any, line: Any, buffer: Any) -> None:
    """buffer += the projection of line[WIDTH + z], which is 0 beyond the slices."""
    (row, col, view), (run_rays, entries, table, blocks, _) = pixel, cursor
    done = 0
    for block in range(blocks):
        runs, views = runs_and_views(table, block * TABLE)
        for lane in range(views if runs else 0):
            first, slope, low, high = _shadow(source, axial, row, col, view + lane)
            step, gain = 1 / slope, slope / axial.aperture
            shape = ((1 + axial.aperture * step) / 2, min(1.0, axial.aperture * step))
            for start in range(low, high, WIDTH):
                spacing = ((start - first) * step, step)
                rows = _resampled(line, WIDTH, axial.slices, spacing, shape, SINGLE) * gain
                rows = if_less(lane_numbers(rows), axial.rows - start, rows, 0)
                for run in range(done + lane, done + runs * views, views):
                    at = load_index(run_rays, run) * axial.height + start
                    for slot in range(QUAD):
                        entry = entries[np.uintp(run * QUAD + slot)]
                        store(buffer, at, multiply_add(rows, entry, load(buffer, at, LANES)))
                        at += axial.height
        done, view = done + runs * views, view + views


@njit(cache=True, nogil=True, **BARE)
def _project_tiles(
    source: Any, axial: Any, work: Any, frames: Any, volume: Any, rays: Any, buffer: Any, line: Any
) -> None:
    job, start, stop, part = work
    zero = filled(load(line, 0, LANES), 0)
    for tile in range(start, stop):
        top, left, rows, cols = source.boxes[tile]
        cursor, is_empty = open_tile(source, tile, part, frames, job), True
        for place in range(rows * cols):
            row, col, has_value = place // cols, place % cols, False
            at = ((top + row) * source.cols + left + col) * axial.slices
            for z in range(0, axial.slices, WIDTH):
                values = load_within(volume, at + z, 0, at + axial.slices, LANES)
                store(line, WIDTH + z, values)
                has_value |= any_nonzero(values)
            if not has_value:
                continue
            if is_empty:
                is_empty = False
                for index in range(0, frames.quads[job, 0] * QUAD * axial.height, WIDTH):
                    store(buffer, index, zero)
            runs_of(cursor, row, col)
            pixel = (top + row, left + col, part * source.part_views)
            add_voxels(source, axial, cursor, pixel, line, buffer)
        if not is_empty:
            exchange(frames.quads[job], rays, buffer, axial, 1)


@threaded
def project(
    source: Any, axial: Any, frames: Any, volume: Any, sums: Any, buffers: Any, lines: Any
) -> None:
    """`sums`, (shares, 2, rays), add up to A volume. Neighbouring parts take turns between two."""
    shares, parts, tiles = len(sums), source.view_parts, len(source.boxes)
    for job in prange(shares * parts):
        share, part = np.int64(job // parts), np.int64(job % parts)
        work = (np.int64(job), tiles * share // shares, tiles * (share + 1) // shares, part)
        own = sums[share, part % 2]
        _project_tiles(source, axial, work, frames, volume, own, buffers[job], lines[job])


@njit(cache=True, nogil=True, **BARE)
def _backproject_tiles(
    source: Any, axial: Any, work: Any, frames: Any, rays: Any, volume: Any, space: Any
) -> None:
    (job, start, stop, pair), (buffer, lines, sums) = work, space
    for tile in range(start, stop):
        top, left, rows, cols = source.boxes[tile]
        for part in range(source.view_parts):
            cursor = open_tile(source, tile, part, frames, job)
            exchange(frames.quads[job], rays, buffer, axial, 0)
            for place in range(rows * cols):
                row, col = place // cols, place % cols
                at = ((top + row) * source.cols + left + col) * axial.slices
                for z in range(0, axial.slices, WIDTH):
                    store(sums, z, load_within(volume, at + z, 0, at + axial.slices, LANES))
                runs_of(cursor, row, col)
                pixel = (top + row, left + col, part * source.part_views)
                gather_column(source, axial, cursor, pixel, buffer, buffer[:0], pair, lines, sums)
                for z in range(0, axial.slices, WIDTH):
                    store_within(volume, at + z, at + axial.slices, load(sums, z, LANES))


@threaded
def backproject(
    source: Any, axial: Any, frames: Any, rays: Any, volume: Any, space: Any, pair: int
) -> None:
    """volume += Aᵀ rays. `space` has a buffer, `BLOCK` lines and one more for each job."""
    (buffers, lines, sums), tiles = space, len(source.boxes)
    for job in prange(len(buffers)):
        at = np.int64(job)
        work = (at, tiles * at // len(buffers), tiles * (at + 1) // len(buffers), pair)
        own = (buffers[job], lines[job], sums[job])
        _backproject_tiles(source, axial, work, frames, rays, volume, own)
