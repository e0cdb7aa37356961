"""Arithmetic on large arrays, a few rows at a time, so that its temporaries stay in the cache."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qct_torch.kernels.lanes import empty_like

_VALUES_A_THREAD = 2**16
LARGE_VOLUME = 2**22  # voxels


def has_many_pixels(batch: Tensor) -> bool:
    """Far more than a sampler takes, whose journals rely on each round's exact coefficients."""
    return batch.shape[1:].numel() > LARGE_VOLUME // 16


def narrow(batch: Tensor, kind: torch.dtype = torch.bfloat16) -> torch.dtype:
    """The type for an array like this one that needs few digits: `kind`, for a large volume."""
    is_large = batch.ndim == 4 and batch.shape[1:].numel() >= LARGE_VOLUME
    return kind if is_large and batch.is_cpu and batch.dtype == torch.float32 else batch.dtype


def _is_traced(values: Tensor) -> bool:
    return values.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(values)


def blockwise(function: Callable[..., Any], *arguments: Any, into: Tensor | None = None) -> Any:
    """`function(*arguments)`, which must treat each pixel or ray by itself.

    It returns a tensor or a tuple of them: each either like the first argument, or one sum for each
    slice. Arguments without the first one's rows are passed whole.

    Args:
        into: A tensor that may be overwritten with the first result.
    """
    first, tensors = arguments[0], [own for own in arguments if isinstance(own, Tensor)]
    size = _VALUES_A_THREAD * torch.get_num_threads()
    if first.numel() <= 2 * size or not first.is_cpu or any(map(_is_traced, tensors)):
        return function(*arguments)
    rows = first.shape[-2]
    step = max(1, size * rows // first.numel())
    results: list[Tensor] = []
    is_cut = [isinstance(own, Tensor) and own.shape[-2:-1] == (rows,) for own in arguments]
    for start in range(0, rows, step):
        block = (..., slice(start, start + step), slice(None))
        found = function(
            *(own[block] if cut else own for own, cut in zip(arguments, is_cut, strict=True))
        )
        for index, part in enumerate(found if isinstance(found, tuple) else (found,)):
            if part.ndim == 1:
                results[index : index + 1] = [results[index] + part if start else part]
                continue
            if not start:
                results.append(empty_like(first, part.dtype) if index or into is None else into)
            results[index][block] = part
    return tuple(results) if isinstance(found, tuple) else results[0]
