"""Sums over a pixel graph's edges: fused kernels on the CPU, and plain torch everywhere else.

Edge weights are (slices, offsets, rows, cols). The kernels take them with the slices innermost,
as the annealer does, and do the same arithmetic for any number of slices.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.lanes import share_threads

# (down, right). Where a function says so, a third step leads to another slice of the batch.
Offsets = tuple[tuple[int, ...], ...]


def edge_ends(offsets: Offsets, shape: Any) -> Iterator[tuple[Any, Any]]:
    """For each offset, the index of the pixels that have such a neighbour, and of those."""
    rows, cols = shape[-2:]
    for down, right, *_ in offsets:
        height, width = max(0, rows - down), max(0, cols - abs(right))
        near, far = max(0, -right), max(0, right)
        yield (
            (..., slice(0, height), slice(near, near + width)),
            (..., slice(down, down + height), slice(far, far + width)),
        )


def neighbour_sums(offsets: Offsets, weights: Tensor, image: Tensor, power: int) -> Tensor:
    """Σ weight * (neighbour - pixel)^power over each pixel's edges, for a power of 0, 1 or 2."""
    if image.shape[:-2] == weights.shape[:1] and _fusable(weights, image):
        total = _empty(image, image.shape)
        _neighbour_sums(_steps(offsets, image), _rows(weights), _rows(image), power, _rows(total))
        return total
    total = torch.zeros_like(image)
    ends = edge_ends(offsets, image.shape)
    for weight, (here, there) in zip(weights.unbind(1), ends, strict=True):
        terms = weight[here] * (image[there] - image[here]) ** power
        total[here] += terms
        total[there] += terms * (-1) ** power
    return total


def times_end_sums(offsets: Offsets, weights: Tensor, factors: Tensor) -> Tensor:
    """Each edge's weight times the sum of the factors at its two pixels."""
    if _fusable(weights, factors):
        scaled = _empty(weights, weights.shape)
        _times_end_sums(_steps(offsets, factors), _rows(weights), _rows(factors), _rows(scaled))
        return scaled
    return weights * (factors[:, None] + neighbours(offsets, factors))


def neighbours(offsets: Offsets, image: Tensor) -> Tensor:
    """The value at each edge's far end, and 0 where it would leave the image."""
    values = image.new_zeros(*image.shape[:-2], len(offsets), *image.shape[-2:])
    for index, (here, there) in enumerate(edge_ends(offsets, image.shape)):
        across = offsets[index][2:]
        values[..., index, :, :][here] = (image.roll(-across[0], 0) if across else image)[there]
    return values


def patch_likeness(offsets: Offsets, image: Tensor, radius: int) -> Tensor:
    """1 / (1 + the mean squared difference of the square patches at an edge's ends)³.

    Offsets may lead to other slices; the caller clears the edges that then leave the batch.
    """
    margin, side = _reach(offsets) + radius, 2 * radius + 1
    padded = functional.pad(image, (margin,) * 4, mode="replicate")
    if _fusable(image):
        likeness = _empty(image, (len(image), len(offsets), *image.shape[1:]))
        _patch_likeness(_steps(offsets, image), _rows(padded), side, len(image), _rows(likeness))
        return likeness
    squares = (neighbours(offsets, padded) - padded[:, None]).square()
    inner = slice(margin - radius, radius - margin)
    distances = functional.avg_pool2d(squares[..., inner, inner], side, 1)
    return neighbours(offsets, torch.ones_like(image)) / (1 + distances) ** 3


def _reach(offsets: Offsets) -> int:
    return max(max(down, abs(right) + any(across)) for down, right, *across in offsets)


def _fusable(*tensors: Tensor) -> bool:
    plain = all(t.is_cpu and t.dtype == tensors[0].dtype and t.numel() for t in tensors)
    return plain and not any(t.requires_grad for t in tensors)


def _empty(like: Tensor, shape: Any) -> Tensor:
    return like.new_empty(*shape[1:], shape[0]).movedim(-1, 0)


def _rows(batch: Tensor) -> np.ndarray:
    """(slices, ..., cols) as (..., cols * slices); a view if the slices are innermost already."""
    return batch.movedim(0, -1).contiguous().flatten(-2).numpy()


def _steps(offsets: Offsets, image: Tensor) -> np.ndarray:
    share_threads()
    return np.array([(d, r * len(image) + sum(across)) for d, r, *across in offsets], np.int64)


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


@njit(cache=True, parallel=True, nogil=True)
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


@njit(cache=True, parallel=True, nogil=True)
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


@njit(cache=True, parallel=True, nogil=True)
def _patch_likeness(steps: Any, padded: Any, side: int, slices: int, likeness: Any) -> None:
    for edge in prange(len(steps)):
        _likeness_plane(steps[edge, 0], steps[edge, 1], padded, side, slices, likeness[edge])
