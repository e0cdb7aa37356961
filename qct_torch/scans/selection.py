"""The views or slices that an option selects."""

from numbers import Integral
from typing import Any

import numpy as np

from qct_torch.checks import range_parsed


def selected(name: str, choice: Any, count: int) -> np.ndarray:
    """The indices below `count` that a range such as "::6", an index or a list of them selects."""
    if choice is None:
        return np.arange(count)
    picked = [choice] if isinstance(choice, Integral) else range_parsed(choice)
    if not isinstance(picked, slice):
        picked = np.asarray(picked)
        if picked.ndim != 1 or picked.dtype.kind not in "iu":
            raise ValueError(
                f"{name} must be a range such as ::6 or 10:20, or a list of indices, got {choice!r}"
            )
        if not -count <= picked.min() <= picked.max() < count:
            raise ValueError(f"{name}={choice} lies outside the scan's {name}, 0 to {count - 1}")
    if not len(indices := np.arange(count)[picked]):
        raise ValueError(f"{name}={choice} selects none of the scan's {name}, 0 to {count - 1}")
    return indices
