"""Compute the columns of the system matrix, for sixteen views in each vector instruction.

Lengths are in pixels, and bins count from the start of the window that a tile covers in a view.
The ray through bin k has the normal `normal - k * turn`, and passes a pixel's centre at the signed
distance `side - k * pitch`, in units of that normal's length. Seen along a ray a pixel is a
trapezoid: a line's entry is its height there, and a strip's is its area between two rays. Parallel
rays do not turn.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from qct_torch.kernels.simd import (
    BARE,
    QUAD,
    absolute,
    filled,
    floor,
    if_less,
    inlined,
    load,
    maximum,
    minimum,
    multiply_add,
    square_root,
    store,
    store_indices,
    store_quads,
)

BLOCK = 16  # views
_VIEWS = (0,) * BLOCK
# The rows of a block's table. The last holds single numbers.
_SIDE, _NX, _NY, _PITCH, _TURN_X, _TURN_Y, _SLANT, _BASE, _LENGTH, _FACTS = range(
    0, 10 * BLOCK, BLOCK
)
_RUNS, _COUNT, _TAPS, _IS_PLAIN, _MARGIN = range(_FACTS, _FACTS + 5)
TABLE = _FACTS + BLOCK
# A ray along the grid still sees a ramp this wide, and on an edge it counts for the later pixel.
_LEAST_RAMP = 1e-5
_NUDGE = 1e-4
# Up to this margin the rays through one pixel count as parallel, which errs by less than 0.1%.
_FAR_MARGIN = 1 + 0.7072 / 300


class Beam(NamedTuple):
    spacing: float  # of the bins at the axis
    convergence: float  # 1 over the source's distance
    unit: float  # the pixel's side
    is_line: bool


class Footprints(NamedTuple):
    """A scan, as the tile kernels take it in place of a stored matrix."""

    boxes: np.ndarray  # (tiles, 4): top, left, rows, cols
    rows: int
    cols: int
    x: float  # this and the next of the first pixel
    y: float
    cosines: np.ndarray
    sines: np.ndarray
    bins: int
    axis: float  # the bin that the axis projects onto
    spacing: float  # this and the next three as in `Beam`; threads take no tuple in a tuple
    convergence: float
    unit: float
    is_line: bool
    most_runs: int  # of a pixel in a view
    part_views: int  # whose rays stay in the first cache together
    view_parts: int
    padded_rays: int
    buffer_rays: int  # that a tile touches in all views
    part_rays: int  # and in one part


@njit(cache=True, nogil=True, **BARE)
def plan_tile(
    scan: Any, box: Any, first_view: int, stop_view: int, table: Any, quads: Any
) -> tuple[int, int, int]:
    """Fill the table for these views, and list the quads that they touch.

    Counts the blocks, those quads and each pixel's runs.
    """
    top, left, height, width = box
    spacing, convergence, is_line = scan.spacing, scan.convergence, scan.is_line
    x, y = left + scan.x, scan.y - top
    listed = blocks = all_runs = 0
    for start in range(first_view, stop_view, BLOCK):
        at, count, blocks = blocks * TABLE, min(BLOCK, stop_view - start), blocks + 1
        widest, margin, longest, is_cut = 0.0, 1.0, 0, False
        for lane in range(BLOCK):
            view = start + min(lane, count - 1)
            cos, sin = scan.cosines[view], scan.sines[view]
            if is_line and abs(cos * sin) < 1e-6:
                across = (x - _NUDGE) * cos + (y + _NUDGE) * sin
            else:
                across = x * cos + y * sin
            depth = 1 + convergence * (y * cos - x * sin)
            low, high, nearest = math.inf, -math.inf, math.inf
            for right in (-0.5, width - 0.5):
                for up in (0.5, 0.5 - height):
                    corner = depth + convergence * (up * cos - right * sin)
                    place = (across + right * cos + up * sin) / corner
                    low, high, nearest = min(low, place), max(high, place), min(nearest, corner)
            first = math.floor(low / spacing + scan.axis) - 1
            stop = math.floor(high / spacing + scan.axis) + 2
            is_cut |= first < 0 or stop > scan.bins
            first = min(max(first, 0), scan.bins)
            length = max(0, min(stop, scan.bins) - first)
            reach = 0.0
            for place in (low, high):
                slant = place * convergence
                reach = max(reach, abs(cos + slant * sin) + abs(sin - slant * cos))
            # A pixel's near corner looks larger than its centre.
            nearness = 1 + 0.7072 * convergence / nearest
            widest = max(widest, reach / (nearest * spacing))
            margin, longest = max(margin, nearness), max(longest, length)
            place = (first - scan.axis) * spacing
            table[at + _SIDE + lane] = across - place * depth
            table[at + _NX + lane] = cos + place * convergence * sin
            table[at + _NY + lane] = sin - place * convergence * cos
            table[at + _PITCH + lane] = depth * spacing
            table[at + _TURN_X + lane] = -convergence * sin * spacing
            table[at + _TURN_Y + lane] = convergence * cos * spacing
            table[at + _SLANT + lane] = place * convergence
            table[at + _LENGTH + lane] = length
            table[at + _BASE + lane] = first
        taps = min(longest, math.ceil(widest * margin + 1e-3) + (not is_line))
        runs = min(scan.most_runs, -(-taps // QUAD))
        table[at + _RUNS], table[at + _COUNT], table[at + _MARGIN] = runs, count, margin / 2
        is_plain = not (is_cut or is_line) and runs == 1 and margin < _FAR_MARGIN
        table[at + _TAPS], table[at + _IS_PLAIN] = taps, is_plain
        for lane in range(count if runs else 0):
            ray = (start + lane) * scan.bins + int(table[at + _BASE + lane])
            table[at + _BASE + lane] = listed * QUAD + ray % QUAD
            end = ray + int(table[at + _LENGTH + lane]) + runs * QUAD
            for quad in range(ray // QUAD, (end + QUAD - 1) // QUAD):
                quads[listed] = quad
                listed += 1
        all_runs += runs * count
    return blocks, listed, all_runs


@inlined
def runs_and_views(table: Any, at: int) -> tuple[int, int]:
    """Of the block at `at`. A column lists each view's first run, then each one's second."""
    return int(table[at + _RUNS]), int(table[at + _COUNT])


@inlined
def _trapezoid(ray: Any, at: Any, is_fan: bool) -> Any:
    """The widths of its plateau with one ramp and of a ramp, and the ray's distance."""
    side, pitch, nx, ny, turn_x, turn_y = ray
    if is_fan:
        nx, ny = multiply_add(at, turn_x * -1, nx), multiply_add(at, turn_y * -1, ny)
    nx, ny = absolute(nx), absolute(ny)
    ramp = maximum(minimum(nx, ny), _LEAST_RAMP)
    return maximum(nx, ny), ramp, multiply_add(at, pitch * -1, side)


@inlined
def _area(ray: Any, at: Any, is_fan: bool) -> Any:
    """The share of the pixel that lies before the ray through bin `at`."""
    wide, ramp, distance = _trapezoid(ray, at, is_fan)
    inside = multiply_add(wide + ramp, 0.5, distance * -1)
    rising = minimum(maximum(inside, 0), ramp)
    falling = minimum(maximum(inside - wide, 0), ramp)
    level = minimum(maximum(inside - ramp, 0), wide)
    ramps = (rising - falling) * (rising + falling)
    return multiply_add(level, ramp + ramp, ramps) * (0.5 / (wide * ramp))


@inlined
def _chord(ray: Any, at: Any, is_fan: bool) -> Any:
    wide, ramp, distance = _trapezoid(ray, at, is_fan)
    inside = minimum(maximum(multiply_add(wide + ramp, 0.5, absolute(distance) * -1), 0), ramp)
    if is_fan:
        inside = inside * square_root(multiply_add(wide, wide, ramp * ramp))
    return inside * (1 / (wide * ramp))


@inlined
def _secant_squared(slant: Any, at: Any, beam: Any) -> Any:
    tangent = multiply_add(at, beam.convergence * beam.spacing, slant)
    return multiply_add(tangent, tangent, 1)


@inlined
def _ray(table: Any, at: int, place: int, beam: Any, is_fan: bool) -> Any:
    x, y = np.float32(place & 0xFFFF), np.float32(-(place >> 16))
    nx, ny = load(table, at + _NX, _VIEWS), load(table, at + _NY, _VIEWS)
    turn_x, turn_y = load(table, at + _TURN_X, _VIEWS), load(table, at + _TURN_Y, _VIEWS)
    side = multiply_add(nx, x, multiply_add(ny, y, load(table, at + _SIDE, _VIEWS)))
    if is_fan:
        pitch = multiply_add(turn_x, x, multiply_add(turn_y, y, load(table, at + _PITCH, _VIEWS)))
    else:
        pitch = filled(side, beam.spacing)
    return side, pitch, nx, ny, turn_x, turn_y


@inlined
def _centred_area(distance: Any, shape: Any) -> Any:
    """From the pixel's centre to a ray that does not lie before the pixel."""
    half, plateau, slope, bend = shape
    inside = minimum(distance, half)
    on_ramp = inside - minimum(maximum(inside, plateau * -1), plateau)
    return multiply_add(on_ramp * absolute(on_ramp), bend, inside * slope)


@inlined
def _plain_strips(
    table: Any, at: int, places: Any, beam: Any, out: Any, done: int, is_fan: bool
) -> None:
    """The usual case: far from the source, on the detector, and within one run.

    Each pass has a short chain of steps, so that the CPU works on several pixels at once.
    """
    run_rays, entries, stride = out
    base, has_four = load(table, at + _BASE, _VIEWS), table[at + _TAPS] == QUAD
    for index, place in enumerate(places):
        ray, own = _ray(table, at, place, beam, is_fan), (done + index * stride) * QUAD
        per_bin = 1 / ray[1]
        centre = ray[0] * per_bin
        wide, ramp, _ = _trapezoid(ray, centre, is_fan)
        store(entries, own, centre)
        store(entries, own + BLOCK, per_bin)
        store(entries, own + 2 * BLOCK, wide * per_bin)
        store(entries, own + 3 * BLOCK, ramp * per_bin)
    for index in range(len(places)):
        own = (done + index * stride) * QUAD
        centre, per_bin = load(entries, own, _VIEWS), load(entries, own + BLOCK, _VIEWS)
        wide, ramp = load(entries, own + 2 * BLOCK, _VIEWS), load(entries, own + 3 * BLOCK, _VIEWS)
        whole = square_root(multiply_add(wide, wide, ramp * ramp)) if is_fan else per_bin
        whole = whole * (beam.unit / 2)
        half, bend = (wide + ramp) * 0.5, whole / (wide * ramp)
        first = floor(centre - half + 0.5)
        shape, distance = (half, half - ramp, bend * (ramp + ramp), bend * -1), first - centre + 0.5
        a, b = _centred_area(distance, shape), _centred_area(distance + 1, shape)
        c = _centred_area(distance + 2, shape) if has_four else whole
        store_indices(run_rays, done + index * stride, first + base)
        store_quads(entries, own, (a + whole, b - a, c - b, whole - c))


@inlined
def _any_runs(
    table: Any, at: int, ray: Any, beam: Any, out: Any, done: int, is_fan: bool, is_line: bool
) -> None:
    """Each ray at its own angle, as many runs as it takes, and none beyond the detector."""
    per_bin, slant = 1 / ray[1], load(table, at + _SLANT, _VIEWS)
    centre, length = ray[0] * per_bin, load(table, at + _LENGTH, _VIEWS)
    wide, ramp, _ = _trapezoid(ray, centre, is_fan)
    reach = (wide + ramp) * (per_bin * table[at + _MARGIN])
    first = maximum(minimum(floor(centre - reach + (1 if is_line else 0.5)), length), 0)
    scale = per_bin * beam.unit
    if is_fan:
        scale = scale / square_root(_secant_squared(slant, centre, beam))
    before = _area(ray, first - 0.5, is_fan)
    for _ in range(int(table[at + _RUNS])):
        if is_line:
            a = _chord(ray, first, is_fan) * beam.unit
            b = _chord(ray, first + 1, is_fan) * beam.unit
            c = d = filled(a, 0)
            if table[at + _TAPS] > 2:
                c = _chord(ray, first + 2, is_fan) * beam.unit
                d = _chord(ray, first + 3, is_fan) * beam.unit
        else:
            a, b = _area(ray, first + 0.5, is_fan), _area(ray, first + 1.5, is_fan)
            c, d = _area(ray, first + 2.5, is_fan), _area(ray, first + 3.5, is_fan)
            a, b, c, d, before = a - before, b - a, c - b, d - c, d
            a, b, c, d = _share(a) * scale, _share(b) * scale, _share(c) * scale, _share(d) * scale
            if is_fan:  # as ASTRA has it
                a = a * _secant_squared(slant, first, beam)
                b = b * _secant_squared(slant, first + 1, beam)
                c = c * _secant_squared(slant, first + 2, beam)
                d = d * _secant_squared(slant, first + 3, beam)
        room = length - first
        a, b = if_less(0, room, a, 0), if_less(1, room, b, 0)
        c, d = if_less(2, room, c, 0), if_less(3, room, d, 0)
        store_indices(out[0], done, first + load(table, at + _BASE, _VIEWS))
        store_quads(out[1], done * QUAD, (a, b, c, d))
        first, done = first + QUAD, done + int(table[at + _COUNT])


@inlined
def _share(difference: Any) -> Any:
    """Rounding must not leave a trace in a bin that the pixel misses."""
    return if_less(1e-6, difference, difference, 0)


@inlined
def _block(table: Any, at: int, places: Any, beam: Any, out: Any, done: int, is_fan: bool) -> None:
    stride = out[2]
    if table[at + _IS_PLAIN]:
        _plain_strips(table, at, places, beam, out, done, is_fan)
        return
    for index, place in enumerate(places):
        ray = _ray(table, at, place, beam, is_fan)
        _any_runs(table, at, ray, beam, out, done + index * stride, is_fan, beam.is_line)


@njit(cache=True, nogil=True, **BARE)
def columns(table: Any, blocks: int, places: Any, beam: Any, out: Any) -> None:
    """Write the runs of some pixels of the planned tile.

    `out` has the runs' rays, their entries, and how far one pixel's runs lie from the next one's.
    """
    done = 0
    for at in range(0, blocks * TABLE, TABLE):
        # The constants let the compiler drop what a case does not need.
        if beam.convergence:
            _block(table, at, places, beam, out, done, True)
        else:
            _block(table, at, places, beam, out, done, False)
        runs, views = runs_and_views(table, at)
        done += runs * views
