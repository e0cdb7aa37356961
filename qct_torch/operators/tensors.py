"""Turn what users pass as images and sinograms into checked tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.kernels.blockwise import blockwise

IMAGE_AXES = ("slice", "row", "col")
SINOGRAM_AXES = ("detector row", "view", "bin")


def as_real(name: str, values: Any) -> Tensor:
    """`values` as a float32 or float64 tensor."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"The {name} must be a tensor or array of numbers, got {array.dtype}")
        # torch takes neither foreign byte order nor negative strides.
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if values.is_complex():
        raise ValueError(f"The {name} must be real, got {values.dtype}")
    return values if values.dtype in (torch.float32, torch.float64) else values.float()


def shaped(name: str, values: Any, shape: tuple[int, ...], axes: tuple[str, ...]) -> Tensor:
    """Likewise, if its last axes have `shape`."""
    given = tuple((values := as_real(name, values)).shape)
    if given[-len(shape) :] != shape:
        is_turned = sorted(given[-len(shape) :]) == sorted(shape)
        hint = (
            " Transpose its last two axes." if len(shape) == 2 else " Permute its last three axes."
        )
        raise ValueError(
            f"The {name} has shape {given}, but the geometry needs "
            f"(..., {'s, '.join(axes[-len(shape) :])}s) ending in {shape}.{hint * is_turned}"
        )
    return values


def checked(name: str, values: Any, shape: tuple[int, ...], axes: tuple[str, ...]) -> Tensor:
    """Like `shaped`, but an empty batch, NaN and infinity are refused too."""
    tensor = shaped(name, values, shape, axes)
    if tensor.numel() == 0:
        raise ValueError(f"The {name} is an empty batch of shape {tuple(tensor.shape)}")
    if not tensor.detach().sum().isfinite() and (bad := ~tensor.isfinite()).any():
        *batch, first, second = bad.nonzero()[0].tolist()
        where = f"slice {', '.join(map(str, batch))}, " if batch else ""
        raise ValueError(
            f"The {name} holds {int(bad.sum())} NaN or infinite value(s), the first at "
            f"{where}{axes[-2]} {first}, {axes[-1]} {second}. Replace them with finite numbers."
        )
    return tensor


def total(values: Tensor) -> Tensor:
    """Each image's or volume's sum, with its axes kept. In float64, so any batch rounds alike."""
    return total_of(lambda own: own, values)


def total_of(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """`total(function(*arguments))`, without the whole array in between."""
    if not (like := arguments[0]).is_cpu:
        return function(*arguments).sum(own_axes(like), True, dtype=torch.float64).to(like.dtype)
    found = blockwise(lambda *parts: sums(function(*parts)), *arguments)
    return per_slice(found, like).to(like.dtype)


def sums(values: Tensor) -> Tensor:
    """The same as a vector of float64."""
    return values.sum(own_axes(values), dtype=torch.float64)


def either(is_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """By slice. On the CPU, where asking costs nothing, it copies only if both are needed."""
    if is_first.is_cpu and first.shape == second.shape and (is_first.all() or not is_first.any()):
        return first if is_first.all() else second
    return torch.where(is_first, first, second)


def by_sign(values: Tensor, positive: Tensor, other: Tensor) -> Tensor:
    """`torch.where(values > 0, ...)` for finite numbers. A CPU is quicker without booleans."""
    if values.is_cpu:
        return other.lerp(positive, values.sign().clamp_(min=0))
    return torch.where(values > 0, positive, other)


def own_axes(batch: Tensor) -> tuple[int, ...]:
    """All but the batch's, counted from the end."""
    return tuple(range(1 - batch.ndim, 0))


def per_slice(values: Tensor, batch: Tensor) -> Tensor:
    """One value for each image or volume, shaped to broadcast over `batch`."""
    return values.reshape(-1, *[1] * (batch.ndim - 1))


def folded(volumes: Tensor) -> Tensor:
    """(..., slices, rows, cols) as (..., rows, cols * slices), and likewise for their rays.

    That is how the CPU's kernels store a volume, and the order of a QUBO's variables.
    """
    return volumes.movedim(-3, -1).flatten(-2)


def unfolded(images: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The inverse of `folded`, as a view. Images of a 2D `shape` stay as they are."""
    return images if len(shape) == 2 else images.unflatten(-1, (-1, shape[0])).movedim(-1, -3)


def in_true_shape(batch: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A batch from a method that may have worked on folded volumes."""
    return unfolded(batch, shape) if batch.ndim == len(shape) else batch
