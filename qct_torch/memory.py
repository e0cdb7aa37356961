"""Refuse work that cannot fit in memory before it starts."""

import ctypes
import platform
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Smaller requests are not worth the system calls.
_ALWAYS_FITS = 2**26


class TooLargeError(ValueError, MemoryError):
    """The job needs more memory than this machine has free."""


def available() -> int:
    """Free bytes, within the container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    for path in map(Path, _CONTAINER_LIMITS):
        limit = path.read_text().strip() if path.is_file() else ""
        if limit.isdigit():
            free = min(free, max(0, int(limit) - psutil.Process().memory_info().rss))
    return free


def require(size: float, what: str, cure: str) -> None:
    """Raise TooLargeError unless `size` bytes are free."""
    if size > _ALWAYS_FITS and size > (free := available()):
        raise TooLargeError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. {cure}"
        )


def return_freed() -> None:
    """glibc keeps freed blocks below 32 MB for itself, where they still count against the limit."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
