"""Move batches into and out of the layout that the vector kernels work on."""

import math
from collections.abc import Sequence

import numba
import numpy as np
import torch
from torch import Tensor

WIDEST = 16
# Each width is compiled separately, so there are few.
WIDTHS = (1, 4, WIDEST)
_LINE, _HUGE = 64, 2**22  # bytes


def lanes_for(count: int) -> tuple[int, ...]:
    """The `lanes` argument of a kernel that works on `count` slices or reads."""
    return (0,) * next((width for width in WIDTHS if width >= count), WIDEST)


def pack(batch: Tensor, length: int | None = None, *, copy: bool = False) -> np.ndarray:
    """(count, ...) as (groups, length * lanes), padded with zeros.

    A full group that is stored batch-last is not copied unless `copy` asks for it.
    """
    count, size = len(batch), math.prod(batch.shape[1:])
    width, length = len(lanes_for(count)), length or size
    batch = batch.detach().cpu()
    if count == width and length == size and not copy:
        return batch.movedim(0, -1).contiguous().view(1, size * width).numpy()
    full = count % width == 0 and length == size
    packed = (batch.new_empty if full else batch.new_zeros)(-(-count // width), length, width)
    for group, part in zip(packed, batch.split(width), strict=True):
        group[:size].view(*part.shape[1:], width)[..., : len(part)] = part.movedim(0, -1)
    return packed.flatten(1).numpy()


def unpack(packed: np.ndarray, count: int, shape: Sequence[int]) -> Tensor:
    """The inverse of `pack`. One group comes back as a batch-last view."""
    groups = torch.from_numpy(packed).unflatten(1, (-1, len(lanes_for(count))))
    return groups[:, : math.prod(shape)].mT.flatten(0, 1)[:count].unflatten(1, tuple(shape))


def empty(like: Tensor, shape: Sequence[int], axes: Sequence[int] | None = None) -> Tensor:
    """With the `axes` in that order in memory.

    NumPy asks the system for huge pages and torch does not, so its first writes take far longer.
    """
    axes, size = list(axes or range(len(shape))), math.prod(shape) * like.element_size()
    if size < _HUGE or not like.is_cpu:
        return torch.empty_permuted(shape, axes, dtype=like.dtype, device=like.device)
    room = np.empty(size + _LINE, np.uint8)
    flat = torch.from_numpy(room[-room.ctypes.data % _LINE :][:size]).view(like.dtype)
    return flat.view([shape[axis] for axis in axes]).movedim(list(range(len(axes))), axes)


def empty_like(like: Tensor, kind: torch.dtype | None = None) -> Tensor:
    axes = sorted(range(like.ndim), key=lambda axis: -like.stride()[axis])
    return empty(like.new_empty(0, dtype=kind), like.shape, axes)


def zeros(like: Tensor, shape: Sequence[int]) -> Tensor:
    return empty(like, shape).zero_()


def scratch(like: np.ndarray, *shape: int) -> np.ndarray:
    """An empty array of `like`'s type. It is aligned to a cache line."""
    return empty(torch.from_numpy(like), shape).numpy()


def rows_for(like: np.ndarray, jobs: int, length: int) -> np.ndarray:
    """A row of whole cache lines for each job, so that threads never write to the same one."""
    return scratch(like, jobs, -(-length // WIDEST) * WIDEST)


def share_threads() -> None:
    """Give the kernels as many threads as torch may use."""
    threads = torch.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    # Starting numba's OpenMP pool resets the count that torch shares with it.
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


def kernel_axes(ndim: int, leading: int = 1) -> list[int]:
    """The order in memory of a batch with so many `leading` axes before its image's or volume's."""
    return [*range(1, leading), ndim - 2, ndim - 1, *range(leading, ndim - 2), 0]


def slices_last(batch: Tensor, leading: int = 1) -> Tensor:
    """The same values in the layout that suits their device, which arithmetic keeps.

    The CPU's kernels want the slices innermost.
    """
    axes = kernel_axes(batch.ndim, leading) if batch.is_cpu else list(range(batch.ndim))
    return batch.permute(axes).contiguous().movedim(list(range(batch.ndim)), axes)
