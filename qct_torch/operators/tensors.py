"""Turn what users pass as images and sinograms into checked tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

IMAGE_AXES = ("row", "col")
SINOGRAM_AXES = ("view", "bin")


def shaped(name: str, values: Any, shape: tuple[int, int], axes: tuple[str, str]) -> Tensor:
    """`values` as a float32 or float64 tensor whose last two axes have `shape`."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"The {name} must be a tensor or array of numbers, got {array.dtype}")
        # torch takes neither foreign byte order nor negative strides.
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if values.is_complex():
        raise ValueError(f"The {name} must be real, got {values.dtype}")
    given = tuple(values.shape)
    if given[-2:] != shape:
        hint = " Transpose its last two axes." if given[-2:] == shape[::-1] else ""
        raise ValueError(
            f"The {name} has shape {given}, but the geometry needs "
            f"(..., {axes[0]}s, {axes[1]}s) ending in {shape}.{hint}"
        )
    return values if values.dtype in (torch.float32, torch.float64) else values.float()


def checked(name: str, values: Any, shape: tuple[int, int], axes: tuple[str, str]) -> Tensor:
    """Like `shaped`, but an empty batch, NaN and infinity are refused too."""
    tensor = shaped(name, values, shape, axes)
    if tensor.numel() == 0:
        raise ValueError(f"The {name} is an empty batch of shape {tuple(tensor.shape)}")
    bad = ~tensor.isfinite()
    if bad.any():
        *batch, first, second = bad.nonzero()[0].tolist()
        where = f"slice {', '.join(map(str, batch))}, " if batch else ""
        raise ValueError(
            f"The {name} holds {int(bad.sum())} NaN or infinite value(s), the first at "
            f"{where}{axes[0]} {first}, {axes[1]} {second}. Replace them with finite numbers."
        )
    return tensor


def total(values: Tensor) -> Tensor:
    """The sum of each slice, as (slices, 1, 1). Summed in float64, so any batch rounds alike."""
    return values.sum((1, 2), keepdim=True, dtype=torch.float64).to(values.dtype)
