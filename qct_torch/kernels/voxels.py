"""A volume's columns: a pixel's runs in the plane, times a short run of detector rows.

Volumes are (rows, cols, slices) and their rays (views, bins, detector rows), so the voxels above
one pixel share its runs and fill the vectors. A tile's buffer holds `axial.height` numbers a ray.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from qct_torch.kernels.columns import open_tile, pixels_of, runs_of
from qct_torch.kernels.footprints import BLOCK, TABLE, runs_and_views
from qct_torch.kernels.lanes import WIDEST
from qct_torch.kernels.simd import (
    BARE,
    LANES,
    QUAD,
    WIDTH,
    absolute,
    can_permute,
    filled,
    from_window,
    inlined,
    lane_numbers,
    load,
    load_index,
    load_within,
    maximum,
    minimum,
    multiply_add,
    next_turn,
    store,
    store_within,
)
from qct_torch.kernels.threads import threaded

MARGIN = 2 * WIDTH  # the zeros before and after a line
# As `pair`: each entry itself. From 0 on, its product with that of the voxel so many slices on.
SINGLE = -1
_UNIT = 2**24
_NEIGHBOURS = 4  # tiles in a thread's turn, which share many rays
_SLOPE, _STEP, _LOW, _HIGH, SHADOWS = range(BLOCK, 6 * BLOCK, BLOCK)
_MOST_STEP = (2 * WIDTH - 4) / (WIDTH - 1)  # at which a vector's cells fit a window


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
    return -(-max(axial.slices, axial.rows) // WIDEST) * WIDEST + 2 * MARGIN + WIDEST


@inlined
def exchange(quads: Any, rays: Any, buffer: Any, axial: Any, action: int, own: Any) -> None:
    """Copy a tile's rays into its buffer (0), subtract them from it (-1), or add it to them (1).

    Only the columns of the detector within the range `own` take part.
    """
    for place in range(quads[0] * QUAD):
        ray = load_index(quads, 1 + place // QUAD) * QUAD + place % QUAD
        start = ray * axial.rows
        stop = start + axial.rows if own[0] <= ray < own[1] else start
        if action > 0 and stop == start:
            continue
        for row in range(0, axial.height, WIDTH):
            at, theirs = place * axial.height + row, load_within(rays, start + row, 0, stop, LANES)
            if action > 0:
                store_within(rays, start + row, stop, theirs + load(buffer, at, LANES))
            else:
                store(buffer, at, load(buffer, at, LANES) - theirs if action else theirs)


@inlined
def _shadows(scan: Any, pixel: Any, view: int, count: int, shadows: Any) -> None:
    """By view: the first slice's row, the rows a slice, their inverse, and the rows hit."""
    (source, axial), (x, y) = scan, pixel
    cosines, sines, per_slope = source.cosines[view:], source.sines[view:], 1 / axial.slope
    for lane in range(count):
        depth = 1 + axial.convergence * (y * cosines[lane] - x * sines[lane])
        slope = axial.slope / depth
        first = axial.row_centre - axial.slice_centre * slope
        shadows[lane], shadows[_SLOPE + lane], shadows[_STEP + lane] = (
            first,
            slope,
            depth * per_slope,
        )
        shadows[_LOW + lane] = max(0.0, first - (slope + 1) / 2)
        shadows[_HIGH + lane] = min(axial.rows, first + (axial.slices - 0.5) * slope + 1.5)


@inlined
def _at(values: Any, index: int) -> float:
    """Without the test for a negative index."""
    return values[np.uintp(index)]


@inlined
def _overlap(distance: Any, shape: Any) -> Any:
    half, most, apart, pair = shape
    overlap = minimum(maximum(half - absolute(distance), 0), most)
    if pair == SINGLE:
        return overlap
    return overlap * minimum(maximum(half - absolute(distance + apart), 0), most)


@inlined
def _shifted_sum(line: Any, at: int, count: int, first: float, step: float, shape: Any) -> Any:
    """Lane l reads the line at l + shift, so each shift is a plain load."""
    half, drift, total = shape[0], (WIDTH - 1) * (step - 1), filled(load(line, at, LANES), 0)
    low = max(math.floor(first + min(0, drift) - half) + 1, 1 - WIDTH)
    distance = multiply_add(lane_numbers(total), step - 1, first - low)
    for shift in range(low, min(math.ceil(first + max(0, drift) + half), count)):
        total = multiply_add(_overlap(distance, shape), load(line, at + shift, LANES), total)
        distance = distance - 1
    return total


def _resampler(emit: Any) -> Any:
    """A kernel that, for each vector of cells, will `emit` Σ overlap * line[at + j] * `_UNIT`.

    It takes:
        source: The line, `at`, and the count of values. It has margins of zeros.
        cells: The range of their numbers, the first one's place on the line, and their step.
        shape: As `_overlap` takes it. If it `is_plain`, the cells and the line's have no gaps.
    """

    @inlined
    def resample(source: Any, cells: Any, shape: Any, is_plain: bool, target: Any) -> None:
        (line, at, count), (start, stop, first, step), half = source, cells, shape[0]
        if not (can_permute(line) and step < _MOST_STEP and half <= 1.5):
            for cell in range(start, stop, WIDTH):
                place = first + (cell - start) * step
                emit(target, cell, _shifted_sum(line, at, count, place, step, shape) * _UNIT)
            return
        # Where the first cell begins, in whole numbers with 32 bits after the point.
        edge, stride, size = (
            int((first - half + 1) * 2**32),
            int(step * 2**32),
            np.float32(step * _UNIT),
        )
        while start < stop:
            if -MARGIN < edge >> 32 < count:
                a, b, c, within = from_window(
                    line, at + (edge >> 32), edge >> 8 & _UNIT - 1, stride + 128 >> 8
                )
                if is_plain:
                    in_first = minimum(_UNIT - within, size)
                    rest = size - in_first
                    total = in_first * a
                    if half > 1:
                        in_second = minimum(rest, _UNIT)
                        total, rest = multiply_add(rest - in_second, c, total), in_second
                    emit(target, start, multiply_add(rest, b, total))
                else:
                    distance = multiply_add(within, 1 / _UNIT, half - 1)
                    total = multiply_add(
                        _overlap(distance - 1, shape), b, _overlap(distance, shape) * a
                    )
                    if half > 1:
                        total = multiply_add(_overlap(distance - 2, shape), c, total)
                    emit(target, start, total * _UNIT)
            start, edge = start + WIDTH, edge + WIDTH * stride

    return resample


@inlined
def _entries(entries: Any, run: int, like: Any) -> Any:
    at = run * QUAD
    a, b, c, d = _at(entries, at), _at(entries, at + 1), _at(entries, at + 2), _at(entries, at + 3)
    return filled(like, a), filled(like, b), filled(like, c), filled(like, d), d != 0


@inlined
def _rays(buffers: Any, at: int, is_weighted: bool) -> Any:
    rays = load(buffers[0], at, LANES)
    return rays * load(buffers[1], at, LANES) if is_weighted else rays


@inlined
def _add_to_sums(target: Any, z: int, found: Any) -> None:
    sums, gain = target
    store(sums, z, multiply_add(found, gain, load(sums, z, LANES)))


@inlined
def gather_column(
    scan: Any, cursor: Any, visit: Any, buffers: Any, kind: Any, space: Any, sums: Any
) -> None:
    """sums[z] += Σ entry * buffers[0] over a pixel's runs.

    Args:
        visit: The pixel's x and y, its first run, and that run's view.
        kind: Whether `buffers[1]` holds weights, and the `pair`.
        space: `BLOCK` lines, and `SHADOWS` numbers in float64.
    """
    axial, (pixel, done, view), (is_weighted, pair), (lines, shadows) = scan[1], visit, kind, space
    run_rays, entries, table, blocks = cursor[:4]
    zero, length, height = filled(load(sums, 0, LANES), 0), len(lines) // BLOCK, axial.height
    gain = filled(zero, (1 / axial.aperture if pair == SINGLE else 1 / axial.aperture**2) / _UNIT)
    is_plain = pair == SINGLE and axial.aperture == 1
    for block in range(blocks):
        runs, views = runs_and_views(table, block * TABLE)
        _shadows(scan, pixel, view, views, shadows)
        # First all the block's views: a line is read at an offset, best not right after its store.
        for turn in range(runs):
            for lane in range(views):
                run, line = done + lane + turn * views, lane * length + MARGIN
                a, b, c, d, has_fourth = _entries(entries, run, zero)
                if pair != SINGLE:
                    a, b, c, d = a * a, b * b, c * c, d * d
                row, high = int(_at(shadows, _LOW + lane)) & -WIDTH, int(_at(shadows, _HIGH + lane))
                at = load_index(run_rays, run) * height + row
                while row < high:
                    total = a * _rays(buffers, at, is_weighted)
                    total = multiply_add(b, _rays(buffers, at + height, is_weighted), total)
                    total = multiply_add(c, _rays(buffers, at + 2 * height, is_weighted), total)
                    if has_fourth:
                        total = multiply_add(d, _rays(buffers, at + 3 * height, is_weighted), total)
                    store(
                        lines, line + row, total + load(lines, line + row, LANES) if turn else total
                    )
                    row, at = row + WIDTH, at + WIDTH
        for lane in range(views if runs else 0):
            slope = _at(shadows, _SLOPE + lane)
            source = (lines, lane * length + MARGIN, axial.rows)
            cells = (0, axial.slices, _at(shadows, lane), slope)
            shape = ((slope + axial.aperture) / 2, min(slope, axial.aperture), pair * slope, pair)
            _resample_to_sums(source, cells, shape, is_plain, (sums, gain))
        done, view = done + runs * views, view + views


@inlined
def _add(buffer: Any, at: int, entry: Any, rows: Any) -> None:
    store(buffer, at, multiply_add(rows, entry, load(buffer, at, LANES)))


@inlined
def _add_to_rays(target: Any, at: int, rows: Any) -> None:
    buffer, height, gain, (a, b, c, d, has_fourth) = target
    rows = rows * gain
    _add(buffer, at, a, rows)
    _add(buffer, at + height, b, rows)
    _add(buffer, at + 2 * height, c, rows)
    if has_fourth:
        _add(buffer, at + 3 * height, d, rows)


_resample_to_sums, _resample_to_rays = _resampler(_add_to_sums), _resampler(_add_to_rays)


@njit(cache=True, nogil=True, **BARE)
def add_voxels(scan: Any, cursor: Any, visit: Any, own: Any, space: Any, buffer: Any) -> None:
    """buffer += the projection of line[MARGIN + z], which is 0 beyond the slices.

    Only the views within the range `own` get it. Rows beyond the detector's hold anything.
    """
    axial, (pixel, done, view), (line, shadows) = scan[1], visit, space
    run_rays, entries, table, blocks = cursor[:4]
    zero, gain, source = (
        filled(load(line, 0, LANES), 0),
        1 / (axial.aperture * _UNIT),
        (line, MARGIN, axial.slices),
    )
    for block in range(blocks):
        runs, views = runs_and_views(table, block * TABLE)
        start, stop = max(0, own[0] - view), min(views, own[1] - view)
        _shadows(scan, pixel, view + start, stop - start, shadows)
        for turn in range(runs):
            for lane in range(stop - start):
                run, step = done + start + lane + turn * views, _at(shadows, _STEP + lane)
                low, high = int(_at(shadows, _LOW + lane)) & -WIDTH, int(_at(shadows, _HIGH + lane))
                ray, reach = load_index(run_rays, run) * axial.height, axial.aperture * step
                cells = (ray + low, ray + high, (low - _at(shadows, lane)) * step, step)
                shape = ((1 + reach) / 2, min(1.0, reach), 0.0, SINGLE)
                scale = filled(zero, gain * _at(shadows, _SLOPE + lane))
                target = (buffer, axial.height, scale, _entries(entries, run, zero))
                _resample_to_rays(source, cells, shape, axial.aperture == 1, target)
        done, view = done + runs * views, view + views


@inlined
def located(source: Any, tile: int, place: int) -> tuple[int, tuple[float, float]]:
    """A tile's pixel: its number in the slice, and its x and y."""
    row, col = source.boxes[tile, 0] + (place >> 16), source.boxes[tile, 1] + (place & 0xFFFF)
    return row * source.cols + col, (col + source.x, source.y - row)


@njit(cache=True, nogil=True, **BARE)
def _project_views(
    source: Any, axial: Any, work: Any, frames: Any, volume: Any, rays: Any, space: Any
) -> None:
    (job, own, is_used), (buffer, line, shadows) = work, space
    zero, part = filled(load(line, 0, LANES), 0), own[0] // BLOCK
    columns, quads = (own[0] * source.bins, own[1] * source.bins), frames.quads[job]
    for tile in range(len(source.boxes)):
        places = pixels_of(source, tile, is_used, 1, frames.places[job])
        if not len(places):
            continue
        cursor = open_tile(source, tile, part, frames, job)
        for place in range(quads[0]):
            if columns[0] - QUAD < quads[1 + place] * QUAD < columns[1]:
                for at in range(0, QUAD * axial.height, WIDTH):
                    store(buffer, place * QUAD * axial.height + at, zero)
        for index, place in enumerate(places):
            number, pixel = located(source, tile, place)
            at = number * axial.slices
            for z in range(0, axial.slices, WIDTH):
                store(line, MARGIN + z, load_within(volume, at + z, 0, at + axial.slices, LANES))
            visit = (pixel, runs_of(cursor, places, index)[0], part * BLOCK)
            add_voxels((source, axial), cursor, visit, own, (line, shadows), buffer)
        exchange(quads, rays, buffer, axial, 1, columns)


@threaded
def project(
    source: Any, axial: Any, frames: Any, volume: Any, rays: Any, space: Any, shares: Any
) -> None:
    """rays += A volume. Each job takes the views between two of the `shares`."""
    (buffers, lines, shadows), is_used = space, np.empty(source.rows * source.cols, np.bool_)
    for pixel in prange(len(is_used)):
        is_used[pixel] = _any_nonzero(volume[pixel * axial.slices : (pixel + 1) * axial.slices])
    for slot in prange(len(buffers)):
        job = np.int64(slot)
        for first in range(shares[job] // BLOCK * BLOCK, shares[job + 1], BLOCK):
            work = (job, (max(first, shares[job]), min(first + BLOCK, shares[job + 1])), is_used)
            _project_views(
                source, axial, work, frames, volume, rays, (buffers[job], lines[job], shadows[job])
            )


@njit(cache=True, nogil=True, **BARE)
def _any_nonzero(values: Any) -> bool:
    for value in values:  # noqa: SIM110 - numba has no generator expressions
        if value:
            return True
    return False


@njit(cache=True, nogil=True, **BARE)
def _backproject_tile(
    source: Any, axial: Any, work: Any, frames: Any, rays: Any, volume: Any, space: Any
) -> None:
    (job, tile, pair), (buffer, line, shadows, sums) = work, space
    scan, buffers, lines = (source, axial), (buffer, buffer), (line, shadows)
    places = pixels_of(source, tile, volume, 0, frames.places[job])
    for part in range(source.view_parts):
        cursor = open_tile(source, tile, part, frames, job)
        exchange(frames.quads[job], rays, buffer, axial, 0, (0, len(rays) // axial.rows))
        for index, place in enumerate(places):
            number, pixel = located(source, tile, place)
            at, stop = number * axial.slices, (number + 1) * axial.slices
            for z in range(0, axial.slices, WIDTH):
                store(sums, z, load_within(volume, at + z, 0, stop, LANES))
            visit = (pixel, runs_of(cursor, places, index)[0], part * BLOCK)
            if pair == SINGLE:
                gather_column(scan, cursor, visit, buffers, (False, SINGLE), lines, sums)
            else:
                gather_column(scan, cursor, visit, buffers, (False, pair), lines, sums)
            for z in range(0, axial.slices, WIDTH):
                store_within(volume, at + z, stop, load(sums, z, LANES))


@threaded
def backproject(
    source: Any, axial: Any, frames: Any, rays: Any, volume: Any, space: Any, pair: int
) -> None:
    """volume += Aᵀ rays. A job's `space` has a buffer, `BLOCK` lines, shadows and a line."""
    (buffers, lines, shadows, sums), tiles = space, len(source.boxes)
    turns = np.zeros(1, np.int64)
    for slot in prange(len(buffers)):
        job = np.int64(slot)
        own = (buffers[job], lines[job], shadows[job], sums[job])
        turn = next_turn(turns)
        while turn * _NEIGHBOURS < tiles:
            for tile in range(turn * _NEIGHBOURS, min(tiles, (turn + 1) * _NEIGHBOURS)):
                _backproject_tile(source, axial, (job, tile, pair), frames, rays, volume, own)
            turn = next_turn(turns)
