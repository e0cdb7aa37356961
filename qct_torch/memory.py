"""Refuse work that cannot fit in memory before it starts."""

import ctypes
import math
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

# By the controller's name in /proc/self/cgroup: its mount, its limit, its use, and the prefix of
# the statistics that include subgroups. Version 2 names no controller.
_CGROUPS = {
    "": ("/sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# Smaller requests are not worth the system calls.
_ALWAYS_FITS = 2**26
# A thread's heap and stack take next to no memory, but count in full against `ulimit -v`.
_THREAD_ADDRESSES = 72 * 2**20
_MMAP_THRESHOLD, _LARGE_BLOCK = -3, 2**20  # glibc's number for the setting, and its value


class TooLargeError(ValueError, MemoryError):
    """The job needs more memory than this machine has free."""


def free_on(device: Any = None) -> int:
    """Free bytes on a torch device, with those in torch's cache; by default on the host."""
    if device is None or device.type != "cuda":
        return available()
    from torch import cuda

    return (
        cuda.mem_get_info(device)[0] + cuda.memory_reserved(device) - cuda.memory_allocated(device)
    )


def available() -> int:
    """Free bytes, within the limits of a container, a cluster job and `ulimit -v`."""
    free = [psutil.virtual_memory().available, *_room_in_cgroups(), _free_addresses()]
    return max(0, int(min(free)))


def has_room_for_threads(count: int, beside: float) -> bool:
    """Whether so many new threads take at most half of the addresses that `beside` bytes leave."""
    return 2 * count * _THREAD_ADDRESSES <= _free_addresses() - beside


def has_room_for_library(size: float) -> bool:
    """Whether its addresses are so few that no plan for the free ones is upset."""
    return 10 * size <= _free_addresses()


def fits(size: float, device: Any = None) -> bool:
    return size <= _ALWAYS_FITS or size <= free_on(device)


def require(size: float, what: str, cure: str, device: Any = None) -> None:
    """Raise TooLargeError unless `size` bytes are free."""
    if size > _ALWAYS_FITS and size > (free := free_on(device)):
        where = f" on {device}" if device and device.type == "cuda" else ""
        places = 1 if round(size / 1e9, 1) > round(free / 1e9, 1) else 3
        raise TooLargeError(
            f"{what} would need {size / 1e9:,.{places}f} GB of memory{where}, "
            f"and {free / 1e9:,.{places}f} GB is free. {cure}"
        )


def return_freed() -> None:
    """glibc keeps freed blocks below 32 MB for itself, where they still count against the limit."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def leave_no_gaps() -> None:
    """From now on, large blocks go straight back to the system, which takes about a quarter longer.

    Otherwise the gaps between them grow with each piece of work, until the next does not fit.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, _LARGE_BLOCK)


class _HeapFigures(ctypes.Structure):
    """glibc's `mallinfo2`."""

    _fields_ = (
        ("before", ctypes.c_size_t * 8),
        ("free", ctypes.c_size_t),
        ("top", ctypes.c_size_t),
    )


def _free_addresses() -> float:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            return float(limit - process.memory_info().vms + _reusable())
    return math.inf


def _reusable() -> int:
    """Freed blocks keep their addresses even when their memory is returned."""
    figures = platform.libc_ver()[0] == "glibc" and getattr(ctypes.CDLL(None), "mallinfo2", None)
    if not figures:
        return 0
    figures.restype = _HeapFigures
    return int(figures().free)


def _room_in_cgroups() -> Iterator[int]:
    """What is left of each limit, from this process's group up to the root."""
    for names, group in re.findall(r"^\d+:(.*?):/(.*)", _read(Path("/proc/self/cgroup")), re.M):
        for controller in _CGROUPS.keys() & names.split(","):
            mount, limit_file, use_file, prefix = _CGROUPS[controller]
            for level in (Path(group), *Path(group).parents):
                folder = Path(mount) / level
                if (limit := _read(folder / limit_file)).isdigit():
                    # The kernel drops cached files before it kills anything.
                    pattern = rf"^{prefix}(?:in)?active_file (\d+)"
                    cache = re.findall(pattern, _read(folder / "memory.stat"), re.M)
                    yield int(limit) - int(_read(folder / use_file) or 0) + sum(map(int, cache))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
