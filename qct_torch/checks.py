"""Checks on single option values. Each returns the value or raises ValueError."""

import difflib
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

_RANGE = re.compile(r"(-?\d+)?:(-?\d+)?(?::(-?[1-9]\d*)?)?")


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {bounds}, got {value!r}")
    return int(value)


def finite(name: str, value: Any) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be greater than 0, got {value!r}")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    return within(name, value, 0, math.inf)


def within(name: str, value: Any, least: float, most: float) -> float:
    if not least <= finite(name, value) <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {bounds}, got {value!r}")
    return float(value)


def range_parsed(value: Any) -> Any:
    """Text such as "10:20" or "::6" as a slice. Any other value is left for the caller to check."""
    if isinstance(value, str) and (parts := _RANGE.fullmatch(value.replace(" ", ""))):
        return slice(*(part and int(part) for part in parts.groups()))
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return value


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return value
    close = difflib.get_close_matches(str(value), valid, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Valid: {', '.join(valid) or 'none'}")
