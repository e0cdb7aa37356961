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
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels import stencil_kernels
from qct_torch.kernels.lanes import empty, kernel_axes, share_threads
from qct_torch.kernels.stencil_kernels import LINE, PATCH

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


def decoded(weights: Tensor, like: Tensor) -> Tensor:
    """Bytes stand for their squares."""
    return weights.to(like.dtype).square_() if weights.dtype == torch.uint8 else weights


def neighbour_sums(
    offsets: Offsets, weights: Tensor, image: Tensor, power: int, factors: Tensor | None = None
) -> Tensor:
    """Σ weight * (neighbour - pixel)^power over each pixel's edges, for a power of 0, 1 or 2.

    With `factors`, the weights are those of `times_end_sums`.
    """
    given = (weights, image) if factors is None else (weights, image, factors)
    if image.ndim < weights.ndim and len(image) == len(weights) and is_fusable(*given):
        values, total = _flat(image), _like(image)
        graph = planes(weights), values[:0] if factors is None else _flat(factors)
        stencil_kernels.neighbour_sums(*graph, _shifts(offsets, image), values, power, _flat(total))
        return total
    weights = (
        decoded(weights, image) if factors is None else times_end_sums(offsets, weights, factors)
    )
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
    if is_fusable(weights, factors):
        scaled = empty(factors, weights.shape, kernel_axes(weights.ndim, 2))
        graph = planes(weights), _flat(factors), _shifts(offsets, factors)
        stencil_kernels.edge_weights(*graph, planes(scaled))
        return scaled
    return decoded(weights, factors) * (factors[:, None] + neighbours(offsets, factors))


def neighbours(offsets: Offsets, images: Tensor) -> Tensor:
    """The value at each edge's far end, and 0 where it would leave the image."""
    return _shifted(images[:, None], offsets, images.ndim - 1)


def patch_likeness(offsets: Offsets, image: Tensor, radius: int) -> Tensor:
    """1 / (1 + the mean squared difference of the square patches at an edge's ends)³."""
    margin = radius + max(max(down, abs(right), 1) for down, right, *_ in offsets)
    padded = functional.pad(image, (margin,) * 4, mode="replicate")
    inner = slice(margin - radius, radius - margin)
    squares = (neighbours(offsets, padded) - padded[:, None])[..., inner, inner].square()
    distances = functional.avg_pool2d(squares.flatten(0, -3), 2 * radius + 1, 1)
    inside = neighbours(offsets, torch.ones_like(image))
    return inside / (1 + distances.view(inside.shape)) ** 3


def patch_codes(offsets: Offsets, image: Tensor, levels: Any, as_bytes: bool) -> Tensor:
    """Each edge's gain * `patch_likeness` + least.

    `levels` has the gain and the least for each offset. For bytes, see `decoded`.
    """
    radius, shape = PATCH // 2, (len(image), len(offsets), *image.shape[1:])
    margin = radius + max(max(down, abs(right)) for down, right, *_ in offsets)
    if not is_fusable(image):
        gain, least = image.new_tensor(levels).T.reshape(2, -1, *[1] * (image.ndim - 1))
        likeness = patch_likeness(offsets, image.detach(), radius)
        weights = gain * likeness + least * likeness.sign()
        return weights.sqrt_().round_().to(torch.uint8) if as_bytes else weights
    (rows, cols), lanes = image.shape[-2:], math.prod(image.shape[:-2])
    stride, image = (cols + 2 * margin) * lanes, _padded(image, margin)
    # Planes a power of two apart would compete for the same places in the caches.
    room = (math.ceil((size := rows * cols * lanes) / LINE) | 1) * LINE
    flat = empty(
        image.new_empty(0, dtype=torch.uint8) if as_bytes else image, (len(offsets), room)
    )[:, :size]
    layout = (rows, cols * lanes, lanes, (margin - radius) * (stride + lanes), stride)
    arrays = _shifts(offsets, image), image.new_tensor(levels).numpy(), flat.numpy()
    stencil_kernels.patch_codes(_flat(image), layout, *arrays)
    axes = kernel_axes(len(shape), 2)
    codes = flat.unflatten(1, [shape[axis] for axis in axes[1:]]).movedim([*range(len(axes))], axes)
    for plane, (down, right, *across) in zip(codes.unbind(1), offsets, strict=True):
        for axis, step in zip((-2, -1, -3), (down, right, *across), strict=False):
            plane.movedim(axis, 0)[slice(-step, None) if step > 0 else slice(-step)] = 0
    return codes


def blurred(images: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur by shifted sums, which round alike in any batch."""
    radius = math.ceil(2.5 * sigma)
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    taps = images.new_tensor(bell / bell.sum())
    if is_fusable(images) and images.ndim > 2:
        share_threads()
        result, lanes = _like(images), math.prod(images.shape[:-2])
        source, target = (_flat(own).reshape(images.shape[-2], -1) for own in (images, result))
        stencil_kernels.blur(source, taps.numpy(), lanes, target)
        return result
    result = functional.pad(images, (radius,) * 4, mode="replicate")
    for axis in (-2, -1):
        result = result.unfold(axis, len(taps), 1) @ taps
    return result


def _padded(image: Tensor, margin: int) -> Tensor:
    """With its outermost pixels repeated, in the kernels' layout."""
    shape = (*image.shape[:-2], *(side + 2 * margin for side in image.shape[-2:]))
    padded, inner = empty(image, shape, kernel_axes(image.ndim)), slice(margin, -margin)
    padded[..., inner, inner] = image
    for lines in (padded, padded.mT):
        lines[..., :margin] = lines[..., margin, None].clone()
        lines[..., -margin:] = lines[..., -margin - 1, None].clone()
    return padded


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


def is_fusable(*tensors: Tensor) -> bool:
    floats = {t.dtype for t in tensors} - {torch.uint8}
    return len(floats) == 1 and all(t.is_cpu and t.numel() and not t.requires_grad for t in tensors)


def planes(weights: Tensor) -> np.ndarray:
    """Edge weights as the kernels take them; a view if they are laid out so."""
    flat = weights.permute(kernel_axes(weights.ndim, 2)).flatten(1)
    return (flat if flat.stride(1) == 1 else flat.contiguous()).numpy()


def _flat(batch: Tensor) -> np.ndarray:
    """A view if the slices are innermost already."""
    return batch.permute(kernel_axes(batch.ndim)).contiguous().flatten().numpy()


def _like(image: Tensor) -> Tensor:
    return empty(image, image.shape, kernel_axes(image.ndim))


def _shifts(offsets: Offsets, image: Tensor) -> np.ndarray:
    share_threads()
    lanes, cols = math.prod(image.shape[:-2]), image.shape[-1]
    return np.array([(d * cols + r) * lanes + sum(z) * len(image) for d, r, *z in offsets], int)
