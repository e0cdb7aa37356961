"""Joseph's projector for rays in any direction, and its exact transpose.

A ray steps from plane to plane of the axis that it runs most along, and interpolates bilinearly
within each. The volume is flat, with a border of zeros: one voxel before it and two after.
Places are in its indices, and in units of 2⁻³² along a ray, so that no error accumulates.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from qct_torch.kernels import sheets
from qct_torch.kernels.simd import inlined
from qct_torch.kernels.threads import threaded

BORDER = 1, 2
_ONE = 2.0**32
_PLAIN: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}


class Bundle(NamedTuple):
    """In the volume's indices. They are stored as (views, bins, rows).

    Attributes:
        sources: (views, 3): the source, or the direction if `is_parallel`.
        feet: (views, bins, 3): each bin's place in the first row.
        ups: (views, 3): the step to the next row.
        sides: Of the volume, without its border.
    """

    sources: np.ndarray
    feet: np.ndarray
    ups: np.ndarray
    is_parallel: bool
    sides: np.ndarray


@inlined
def _path(rays: Any, view: int, column: int, row: int, axis: int, low: int, high: int) -> Any:
    """Of a ray along `axis`, among planes `low` to `high`: how many it crosses, and how.

    Any other ray crosses none.
    """
    outer, inner = (1 if axis == 0 else 0), (1 if axis == 2 else 2)
    foot, up, source = rays.feet[view, column], rays.ups[view], rays.sources[view]
    at = foot[0] + row * up[0], foot[1] + row * up[1], foot[2] + row * up[2]
    to = source[0], source[1], source[2]
    if not rays.is_parallel:
        to = at[0] - to[0], at[1] - to[1], at[2] - to[2]
    x, y, z = abs(to[0]), abs(to[1]), abs(to[2])
    if axis != (0 if x >= max(y, z) else 1 if y >= z else 2):
        return 0, 0, 0, 0, 0, 0, 0.0
    a_slope, b_slope = to[outer] / to[axis], to[inner] / to[axis]
    a, b = at[outer] - at[axis] * a_slope, at[inner] - at[axis] * b_slope
    first, last = sheets.planes_within(float(low), float(high), a, a_slope, rays.sides[outer])
    first, last = sheets.planes_within(first, last, b, b_slope, rays.sides[inner])
    if not rays.is_parallel:  # nothing behind the source counts
        first = max(first, source[axis]) if to[axis] > 0 else first
        last = min(last, source[axis]) if to[axis] < 0 else last
    if last < first:
        return 0, 0, 0, 0, 0, 0, 0.0
    plane, a_step, b_step = math.ceil(first), round(a_slope * _ONE), round(b_slope * _ONE)
    a_first, b_first = round(a * _ONE) + plane * a_step, round(b * _ONE) + plane * b_step
    length = math.sqrt(1 + a_slope * a_slope + b_slope * b_slope)
    return math.floor(last) + 1 - plane, plane, a_first, a_step, b_first, b_step, length


@inlined
def _strides(sides: Any, axis: int) -> tuple[int, int, int]:
    """Along the ray's axis, and along the other two."""
    line = sides[2] + 3
    page = (sides[1] + 3) * line
    return (page, line, 1) if axis == 0 else (line, page, 1) if axis == 1 else (1, page, line)


@njit(**_PLAIN)
def _buffer(like: Any, count: int) -> Any:
    return np.zeros(count + 2 * sheets.MARGIN, like.dtype)


@njit(fastmath=True, **_PLAIN)
def _project_view(rays: Any, volume: Any, out: Any, view: int) -> None:
    real = volume.dtype.type
    unit = real(1 / _ONE)
    line, sums = _buffer(volume, rays.sides[2]), _buffer(volume, out.shape[2])
    for column in range(out.shape[1]):
        own, is_down = out[view, column], rays.ups[view, 2] < 0
        sheet = sheets.sheet_of(rays, view, column, own)
        if sheets.can_project(sheet):
            sheets.project_sheet(sheet, rays.sides, volume, own, line, sums, is_down)
            continue
        for axis in range(3):
            stride, outer, inner = _strides(rays.sides, axis)
            for row in range(out.shape[2]):
                path = _path(rays, view, column, row, axis, 1, rays.sides[axis])
                count, plane, a, a_step, b, b_step, length = path
                total, base = real(0), plane * stride
                for _ in range(count):
                    at = base + (a >> 32) * outer + (b >> 32) * inner
                    down, right = real(a & 0xFFFFFFFF) * unit, real(b & 0xFFFFFFFF) * unit
                    near, far = volume[np.uintp(at)], volume[np.uintp(at + outer)]
                    near += right * (volume[np.uintp(at + inner)] - near)
                    far += right * (volume[np.uintp(at + outer + inner)] - far)
                    total += near + down * (far - near)
                    base, a, b = base + stride, a + a_step, b + b_step
                if count:
                    out[view, column, row] = total * length


@njit(**_PLAIN)  # with fastmath, a sum would round by where a job's planes begin
def _backproject_planes(
    rays: Any, volume: Any, values: Any, axis: int, low: int, high: int
) -> None:
    real = volume.dtype.type
    unit, (stride, outer, inner) = real(1 / _ONE), _strides(rays.sides, axis)
    buffer = _buffer(volume, values.shape[2])
    for view in range(values.shape[0]):
        for column in range(values.shape[1]):
            own, is_down = values[view, column], rays.ups[view, 2] < 0
            sheet = sheets.sheet_of(rays, view, column, own)
            if sheets.can_backproject(sheet):
                if sheet.axis == axis:
                    planes = low, high
                    sheets.backproject_sheet(
                        sheet, rays.sides, volume, own, buffer, is_down, planes
                    )
                continue
            for row in range(values.shape[2]):
                path = _path(rays, view, column, row, axis, low, high)
                count, plane, a, a_step, b, b_step, length = path
                value, base = real(values[view, column, row] * length), plane * stride
                for _ in range(count):
                    at = base + (a >> 32) * outer + (b >> 32) * inner
                    far, right = value * real(a & 0xFFFFFFFF) * unit, real(b & 0xFFFFFFFF) * unit
                    near = value - far
                    volume[np.uintp(at)] += near - near * right
                    volume[np.uintp(at + inner)] += near * right
                    volume[np.uintp(at + outer)] += far - far * right
                    volume[np.uintp(at + outer + inner)] += far * right
                    base, a, b = base + stride, a + a_step, b + b_step


@threaded
def project(rays: Any, volume: Any, out: Any) -> None:
    """Rays that miss the volume are left as they are."""
    for view in prange(len(out)):
        _project_view(rays, volume, out, np.int64(view))


@threaded
def backproject(rays: Any, volume: Any, values: Any, axis: int, bounds: Any) -> None:
    """Adds the rays along one axis. Each job takes the planes from one bound up to the next."""
    for job in prange(len(bounds) - 1):
        _backproject_planes(rays, volume, values, axis, bounds[job], bounds[job + 1] - 1)
