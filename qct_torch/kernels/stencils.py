"""Sums over a pixel graph's edges: fused kernels on the CPU, and whole-array torch elsewhere.

Edge weights have an axis of offsets after the batch's, and are 0 where an edge would leave the
image or volume. The kernels do the same arithmetic for any number of slices.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.lanes import kernel_axes, share_threads
from qct_torch.kernels.threads import threaded

# (down, right), and in a volume perhaps a third step, across the slices.
Offsets = tuple[tuple[int, ...], ...]


def edge_ends(offsets: Offsets, shape: Any) -> Iterator[tuple[Any, Any]]:
    """For each offset, the index of the pixels that have such a neighbour, and of those."""
    for down, right, *across in offsets:
        steps = (*across, down, right)
        sides = list(zip(steps, shape[-len(steps) :], strict=True))
        here, there = (
            (..., *(slice(max(0, sign * by), max(0, side + sign * by)) for by, side in sides))
            for sign in (-1, 1)
        )
        yield here, there


def neighbour_sums(offsets: Offsets, weights: Tensor, image: Tensor, power: int) -> Tensor:
    """Σ weight * (neighbour - pixel)^power over each pixel's edges, for a power of 0, 1 or 2."""
    if image.ndim < weights.ndim and len(image) == len(weights) and _fusable(weights, image):
        total = _empty(image, image.shape)
        arrays = (_rows(weights, 2), _rows(image), power, _rows(total))
        _neighbour_sums(_steps(offsets, image), *arrays)
        return total
    if weights.requires_grad:  # an edge that would leave the image has no say
        weights = weights * neighbours(offsets, torch.ones_like(weights[:1, 0]))
    terms, ndim = weights, weights.ndim - 2
    if power:
        own = image.unsqueeze(-1 - ndim)
        differences = _shifted(own, offsets, ndim) - own
        terms = weights * (differences if power == 1 else differences.square())
    return at_both_ends(offsets, terms, (-1) ** power, ndim)


def at_both_ends(offsets: Offsets, terms: Tensor, sign: int, ndim: int) -> Tensor:
    """Each edge's term summed at its near pixel, and with `sign` at its far one."""
    far = _shifted(terms, offsets, ndim, -1)
    return torch.add(terms, far, alpha=sign).sum(-1 - ndim)


def times_end_sums(offsets: Offsets, weights: Tensor, factors: Tensor) -> Tensor:
    """Each edge's weight times the sum of the factors at its two pixels."""
    if _fusable(weights, factors):
        scaled = _empty(weights, weights.shape, 2)
        arrays = (_rows(weights, 2), _rows(factors), _rows(scaled, 2))
        _times_end_sums(_steps(offsets, factors), *arrays)
        return scaled
    return weights * (factors[:, None] + neighbours(offsets, factors))


def neighbours(offsets: Offsets, images: Tensor) -> Tensor:
    """The value at each edge's far end, and 0 where it would leave the image."""
    return _shifted(images[:, None], offsets, images.ndim - 1)


def patch_likeness(offsets: Offsets, image: Tensor, radius: int) -> Tensor:
    """1 / (1 + the mean squared difference of the square patches at an edge's ends)³."""
    margin = radius + max(max(down, abs(right) + any(across)) for down, right, *across in offsets)
    padded, side = functional.pad(image, (margin,) * 4, mode="replicate"), 2 * radius + 1
    if _fusable(image):
        likeness = _empty(image, (len(image), len(offsets), *image.shape[1:]), 2)
        lanes = math.prod(image.shape[:-2])
        _patch_likeness(_steps(offsets, image), _rows(padded), side, lanes, _rows(likeness, 2))
        for index, (_, _, *across) in enumerate(offsets):
            if step := sum(across):
                likeness[:, index, slice(-step, None) if step > 0 else slice(-step)] = 0
        return likeness
    inner = slice(margin - radius, radius - margin)
    squares = (neighbours(offsets, padded) - padded[:, None])[..., inner, inner].square()
    distances = functional.avg_pool2d(squares.flatten(0, -3), side, 1)
    inside = neighbours(offsets, torch.ones_like(image))
    return inside / (1 + distances.view(inside.shape)) ** 3


def _shifted(planes: Tensor, offsets: Offsets, ndim: int, sign: int = 1) -> Tensor:
    """planes[..., e, p + sign * offsets[e]] in one indexed read. One plane serves all offsets."""
    if planes.requires_grad:
        return _Shift.apply(planes, offsets, ndim, sign)
    pads, index = _windows(offsets, ndim, sign, planes.shape[-1 - ndim], planes.device)
    padded = functional.pad(planes, pads)
    counts = [2 * pad + 1 for pad in pads[::-2]]
    shape = (*planes.shape[:-ndim], *counts, *planes.shape[-ndim:])
    windows = padded.as_strided(shape, (*padded.stride(), *padded.stride()[-ndim:]))
    return windows[..., *index, *[slice(None)] * ndim]


class _Shift(torch.autograd.Function):
    """Autograd's own gradient would fill a copy of every window."""

    @staticmethod
    def forward(context: Any, planes: Tensor, *how: Any) -> Tensor:
        context.how = how
        return _shifted(planes.detach(), *how)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        offsets, ndim, sign = context.how
        return _shifted(gradient, offsets, ndim, -sign), None, None, None


@lru_cache(maxsize=64)
def _windows(offsets: Offsets, ndim: int, sign: int, planes: int, device: Any) -> tuple[Any, Any]:
    """The padding of each axis, and the index of each offset's plane and window."""
    steps = np.array([(sum(step[2:]), *step[:2]) for step in offsets], int).reshape(-1, 3)
    steps = sign * steps[:, -ndim:]
    reach = np.abs(steps).max(0, initial=0)
    index = np.vstack([np.arange(len(steps)) % max(1, planes), (steps + reach).T])
    return np.repeat(reach[::-1], 2).tolist(), torch.from_numpy(index).to(device).unbind()


def _fusable(*tensors: Tensor) -> bool:
    plain = all(t.is_cpu and t.dtype == tensors[0].dtype and t.numel() for t in tensors)
    return plain and not any(t.requires_grad for t in tensors)


def _empty(like: Tensor, shape: Any, leading: int = 1) -> Tensor:
    axes = kernel_axes(len(shape), leading)
    return torch.empty_permuted(shape, axes, dtype=like.dtype, device=like.device)


def _rows(batch: Tensor, leading: int = 1) -> np.ndarray:
    """As (..., rows, cols * slices); a view if the slices are innermost already."""
    return batch.permute(kernel_axes(batch.ndim, leading)).contiguous().flatten(leading).numpy()


def _steps(offsets: Offsets, image: Tensor) -> np.ndarray:
    share_threads()
    lanes = math.prod(image.shape[:-2])
    return np.array([(d, r * lanes + sum(z) * len(image)) for d, r, *z in offsets], np.int64)


@njit(inline="always")
def _add_terms(total: Any, weights: Any, own: Any, other: Any, power: int) -> None:
    if power == 0:
        for at in range(len(total)):
            total[at] += weights[at]
    elif power == 1:
        for at in range(len(total)):
            total[at] += weights[at] * (other[at] - own[at])
    else:
        for at in range(len(total)):
            difference = other[at] - own[at]
            total[at] += weights[at] * (difference * difference)


@njit(cache=True, nogil=True)
def _row_sums(steps: Any, weights: Any, image: Any, power: int, total: Any, row: Any) -> None:
    rows, length = image.shape
    total[row] = 0
    for edge in range(len(steps)):
        down, right = steps[edge, 0], steps[edge, 1]
        near, far, count = max(0, -right), max(0, right), max(0, length - abs(right))
        here, there = slice(near, near + count), slice(far, far + count)
        if row + down < rows:
            ahead = image[row + down][there]
            _add_terms(total[row][here], weights[edge, row][here], image[row][here], ahead, power)
        if row >= down:
            weight, behind = weights[edge, row - down][here], image[row - down][here]
            _add_terms(total[row][there], weight, image[row][there], behind, power)


@threaded
def _neighbour_sums(steps: Any, weights: Any, image: Any, power: int, total: Any) -> None:
    for row in prange(len(image)):
        _row_sums(steps, weights, image, power, total, np.int64(row))


@njit(cache=True, nogil=True)
def _scale_row(steps: Any, weights: Any, factors: Any, scaled: Any, row: Any) -> None:
    rows, length = factors.shape
    for edge in range(len(steps)):
        down, right = steps[edge, 0], steps[edge, 1]
        near = min(length, max(0, -right))
        count = max(0, length - abs(right)) if row + down < rows else 0
        scaled[edge, row, :near] = 0
        scaled[edge, row, near + count :] = 0
        if count:
            target, weight = scaled[edge, row][near:], weights[edge, row][near:]
            own, other = factors[row][near:], factors[row + down][near + right :]
            for at in range(count):
                target[at] = weight[at] * (own[at] + other[at])


@threaded
def _times_end_sums(steps: Any, weights: Any, factors: Any, scaled: Any) -> None:
    for row in prange(len(factors)):
        _scale_row(steps, weights, factors, scaled, np.int64(row))


@njit(cache=True, nogil=True, error_model="numpy")
def _likeness_plane(down: int, right: int, padded: Any, side: int, slices: int, plane: Any) -> None:
    rows, length = plane.shape
    skip = (len(padded) - rows - side + 1) // 2
    wide = length + (side - 1) * slices
    squares = np.empty((side, wide), np.float32)  # the last few rows, in a ring
    column_sums = np.empty(wide, np.float32)
    share, one = np.float32(1 / side**2), np.float32(1)
    for row in range(rows + side - 1):
        own = padded[skip + row][skip * slices :]
        other, newest = padded[skip + row + down][skip * slices + right :], squares[row % side]
        for at in range(wide):
            difference = other[at] - own[at]
            newest[at] = difference * difference
        if row < side - 1:
            continue
        target = plane[row - side + 1]
        column_sums[:] = 0
        target[:] = 0
        if row - side + 1 + down >= rows:
            continue
        for ring in range(side):
            addend = squares[ring]
            for at in range(wide):
                column_sums[at] += addend[at]
        for col in range(side):
            shifted = column_sums[col * slices :]
            for at in range(length):
                target[at] += shifted[at]
        for at in range(length):
            unlikeness = one + target[at] * share
            target[at] = one / (unlikeness * unlikeness * unlikeness)
        target[: max(0, -right)] = 0
        target[max(0, length - right) :] = 0


@threaded
def _patch_likeness(steps: Any, padded: Any, side: int, slices: int, likeness: Any) -> None:
    for edge in prange(len(steps)):
        _likeness_plane(steps[edge, 0], steps[edge, 1], padded, side, slices, likeness[edge])
