"""Kernels that use all threads, and still run in a forked process such as a DataLoader's worker."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType
from typing import Any

import numba
import torch

_VALUES_A_PART = 2**18
_forks_with_threads: list[bool] = []


def threaded(kernel: Any) -> Callable[..., Any]:
    """Compile a function with `prange`. GNU OpenMP aborts after a fork, so there it is serial."""
    twin = FunctionType(kernel.__code__, kernel.__globals__)
    twin.__qualname__ = f"{kernel.__qualname__}_serial"  # numba's cache goes by the name alone
    parallel = numba.njit(cache=True, parallel=True, nogil=True)(kernel)
    serial = numba.njit(cache=True, nogil=True)(twin)
    return lambda *arguments: (serial if _forks_with_threads else parallel)(*arguments)


def in_parts(work: Callable[[slice], None], count: int, length: int) -> None:
    """Run NumPy's `work` on so many lines of this length, a few at a time, on all threads."""
    step = max(1, _VALUES_A_PART // max(1, length))
    parts = [slice(first, first + step) for first in range(0, count, step)]
    with ThreadPoolExecutor(threads := torch.get_num_threads()) as pool:
        list((pool.map if min(threads, len(parts)) > 1 else map)(work, parts))


def _note_fork() -> None:
    try:
        numba.threading_layer()
    except ValueError:  # no threads were started before the fork
        return
    _forks_with_threads.append(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
