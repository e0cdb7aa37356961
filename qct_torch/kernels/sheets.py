"""Joseph's projector for a detector column that stands upright, as on a helix.

Its rays form a vertical sheet, which meets each plane of voxels in one line, at evenly spaced
heights. So neighbouring rays or slices share a vector. The entries are those of `marching`.
"""

import math
from typing import Any, NamedTuple

from qct_torch.kernels.simd import (
    LANES,
    WIDTH,
    absolute,
    can_permute,
    filled,
    from_window,
    inlined,
    load,
    load_within,
    maximum,
    multiply_add,
    store,
    store_within,
)

MARGIN = 4 * WIDTH  # of zeros on either side of a buffer
_WIDEST_STEP = 1.85  # between lanes, that a window of two vectors holds
_FEWEST_ROWS, _MOST_PASSES, _UNIT = 4, 6, 2**24


class Sheet(NamedTuple):
    """On plane p, its i-th ray from below is at `side + p sway` and `base + p climb + i pitch(p)`.

    Attributes:
        first, last: The planes that it crosses within the volume.
        closest, widest: The extremes of its pitch there. Infinite where it is no such sheet.
    """

    axis: int
    first: int
    last: int
    side: float
    sway: float
    base: float
    climb: float
    pitch: float
    spread: float
    closest: float
    widest: float


@inlined
def planes_within(
    first: float, last: float, start: float, slope: float, side: int
) -> tuple[float, float]:
    """Narrow a range of planes to those where a ray touches the volume."""
    if abs(slope) < 1e-12:
        return (first, last) if 0 < start < side + 1 else (1.0, 0.0)
    enters, leaves = (1e-6 - start) / slope, (side + 1 - start) / slope
    return max(first, min(enters, leaves)), min(last, max(enters, leaves))


@inlined
def sheet_of(rays: Any, view: int, column: int, values: Any) -> Sheet:
    foot, up, source, rows = (
        rays.feet[view, column],
        rays.ups[view],
        rays.sources[view],
        len(values),
    )
    bottom, pitch, spread = foot[2] + min(0, (rows - 1) * up[2]), abs(up[2]), 0.0
    to = source[0], source[1], source[2]
    if not rays.is_parallel:
        to = foot[0] - to[0], foot[1] - to[1], bottom - to[2]
    axis = 0 if abs(to[0]) >= abs(to[1]) else 1
    sway, climb = to[1 - axis] / to[axis], to[2] / to[axis]
    side, base = foot[1 - axis] - foot[axis] * sway, bottom - foot[axis] * climb
    first, last = planes_within(1.0, float(rays.sides[axis]), side, sway, rays.sides[1 - axis])
    if not rays.is_parallel:
        spread = pitch / to[axis]
        pitch = -spread * source[axis]
    near, far = pitch + first * spread, pitch + last * spread
    is_flat = max(abs(climb), abs(climb + (rows - 1) * spread)) < 1
    is_upright = up[0] == 0 and up[1] == 0 and rows >= _FEWEST_ROWS and can_permute(values)
    if is_upright and is_flat and first > last:
        return Sheet(axis, 1, 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0)
    if not (is_upright and is_flat and min(near, far) > 0):
        return Sheet(axis, 1, 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, -math.inf, math.inf)
    low, high, closest, widest = math.ceil(first), int(last), min(near, far), max(near, far)
    return Sheet(axis, low, high, side, sway, base, climb, pitch, spread, closest, widest)


@inlined
def can_project(sheet: Sheet) -> bool:
    return sheet.widest <= _WIDEST_STEP


@inlined
def can_backproject(sheet: Sheet) -> bool:
    return sheet.closest * _MOST_PASSES * _WIDEST_STEP >= 1


@inlined
def _lines(sheet: Sheet, sides: Any, plane: int) -> tuple[int, int, float]:
    """Where the two lines of voxels beside the sheet begin, and the second one's share."""
    line, place = sides[2] + 3, sheet.side + plane * sheet.sway
    page = (sides[1] + 3) * line
    stride, outer = (page, line) if sheet.axis == 0 else (line, page)
    near = plane * stride + int(place) * outer
    return near, near + outer, place - int(place)


@inlined
def _length(sheet: Sheet, ray: int) -> float:
    return math.sqrt(1 + sheet.sway**2 + (sheet.climb + ray * sheet.spread) ** 2)


@inlined
def _interpolated(buffer: Any, place: float, step: float, reach: float) -> Any:
    """For each lane, the sum of the buffer under a triangle around `place + lane * step`."""
    begin = place + MARGIN + 1 - reach
    start, total = int(begin), filled(load(buffer, 0, LANES), 0.0)
    first, stride = int((begin - start) * _UNIT), int(step * _UNIT + 0.5)
    for tap in range(0, math.ceil(2 * reach), 3):
        a, b, c, within = from_window(buffer, start + tap, first, stride)
        apart = multiply_add(within, 1 / (_UNIT * reach), (reach - 1 - tap) / reach)
        total = multiply_add(a, maximum(1.0 - absolute(apart), 0.0), total)
        total = multiply_add(b, maximum(1.0 - absolute(apart - 1 / reach), 0.0), total)
        total = multiply_add(c, maximum(1.0 - absolute(apart - 2 / reach), 0.0), total)
    return total


@inlined
def project_sheet(
    sheet: Sheet, sides: Any, volume: Any, out: Any, line: Any, sums: Any, is_down: bool
) -> None:
    """`line` and `sums` are buffers for the slices and the rays."""
    rows, height = len(out), sides[2] + 2
    sums[:] = 0
    for plane in range(sheet.first, sheet.last + 1):
        base, pitch = sheet.base + plane * sheet.climb, sheet.pitch + plane * sheet.spread
        near, far, share = _lines(sheet, sides, plane)
        for at in range(max(0, int(base)), min(height, int(base + rows * pitch) + 2), WIDTH):
            own = load_within(volume, near + at, near, near + height, LANES)
            other = load_within(volume, far + at, far, far + height, LANES)
            store(line, MARGIN + at, multiply_add(other - own, share, own))
        last = min(rows, math.ceil((height - 1 - base) / pitch))
        for ray in range(max(0, math.ceil(-base / pitch)), last, WIDTH):
            found = _interpolated(line, base + ray * pitch, pitch, 1.0)
            store(sums, ray, load(sums, ray, LANES) + found)
    for ray in range(rows):
        out[rows - 1 - ray if is_down else ray] = sums[ray] * _length(sheet, ray)


@inlined
def backproject_sheet(
    sheet: Sheet, sides: Any, volume: Any, values: Any, buffer: Any, is_down: bool, planes: Any
) -> None:
    """Rays that lie much closer than the slices are taken in several interleaved passes."""
    rows, passes = len(values), math.ceil(1 / (sheet.closest * _WIDEST_STEP))
    for turn in range(passes):
        buffer[:], count = 0, (rows - turn + passes - 1) // passes
        for at in range(count):
            ray = turn + at * passes
            buffer[MARGIN + at] = values[rows - 1 - ray if is_down else ray] * _length(sheet, ray)
        for plane in range(max(planes[0], sheet.first), min(planes[1], sheet.last) + 1):
            pitch = sheet.pitch + plane * sheet.spread
            base, step = sheet.base + plane * sheet.climb + turn * pitch, 1 / (passes * pitch)
            near, far, share = _lines(sheet, sides, plane)
            stop = min(sides[2] + 1, int(base + (count - 1) * passes * pitch) + 2)
            for at in range(max(1, int(base)), stop, WIDTH):
                found = _interpolated(buffer, (at - base) * step, step, step)
                for line, part in ((near, 1 - share), (far, share)):
                    own = load_within(volume, line + at, line, line + stop, LANES)
                    store_within(volume, line + at, line + stop, multiply_add(found, part, own))
