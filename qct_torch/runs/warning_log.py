"""Keep the warnings that a run shows, for its record."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_open_logs: list[list[str]] = []


@contextmanager
def logged_warnings() -> Iterator[list[str]]:
    """Yield a list that grows with each warning. A repeated one is shown only once."""
    log: list[str] = []
    show = warnings.showwarning

    def keep(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in log:
            log.append(str(message))
            show(message, *where, **more)

    _open_logs.append(log)
    warnings.showwarning = keep
    try:
        yield log
    finally:
        warnings.showwarning = show
        _open_logs.pop()


def warnings_so_far() -> list[str]:
    return list(_open_logs[-1]) if _open_logs else []
