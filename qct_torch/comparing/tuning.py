"""Find a baseline's best setting for one scan."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from scipy.optimize import minimize_scalar
from torch import Tensor

from qct_torch.config import load_config
from qct_torch.geometry import Geometry
from qct_torch.methods.traits import Dial, traits_of

AT_LIMIT = " (the search's limit)"
_STRIDE, _FINENESS = math.log(3), 0.1  # in the logarithm of a dial's value
_MOST_STRIDES = 12
_LEVEL = 0.002  # dB: a stride that gains less has reached a plateau


class Tuned(NamedTuple):
    """The options that scored best, and those of them whose search met a limit."""

    options: dict[str, Any]
    at_limit: tuple[str, ...] = ()

    def __str__(self) -> str:
        return " ".join(
            f"{key}={value}" + AT_LIMIT * (key in self.at_limit)
            for key, value in self.options.items()
        )


def tuned(
    method: Mapping[str, Any],
    score: Callable[[dict[str, Any]], float],
    sinogram: Tensor,
    geometry: Geometry,
) -> Tuned:
    """Every form of the method, each with its dials turned one after another.

    Args:
        method: A name and the options that must stay as they are.
        score: In dB, of a name and options. Higher is better.
    """
    config = load_config("method", method)
    if (tuning := traits_of(config).tuning) is None:
        return Tuned({})
    forms = {key: values for key, values in tuning.forms.items() if key not in method}
    dials = [dial for dial in tuning.dials if dial.key not in method]

    @cache
    def scored(*options: tuple[str, Any]) -> float:
        value = score({**method, **tuning.hurried(config), **dict(options)})
        return -math.inf if math.isnan(value) else value

    found = []
    values = {dial.key: _rounded(dial, dial.start(sinogram, geometry)) for dial in dials}
    for form in product(*forms.values()):
        options, limits = dict(zip(forms, form, strict=True)) | values, {}
        for dial in dials + dials[:-1]:  # the first once more, now that the others have moved

            def along(value: float, key: str = dial.key, rest: Any = options) -> float:
                return scored(*(rest | {key: value}).items())

            options[dial.key], limits[dial.key] = _best_value(dial, options[dial.key], along)
        values = {key: options[key] for key in values}  # the next form's best lies nearby
        found.append(Tuned(options, tuple(key for key in limits if limits[key])))
    return max(found, key=lambda each: scored(*each.options.items()))


def _best_value(dial: Dial, first: float, score: Callable[[float], float]) -> tuple[float, bool]:
    """Strides until both neighbours are worse, then narrows down. Also whether it met a limit."""
    tried: dict[float, float] = {}

    def loss(place: float) -> float:
        value = _rounded(dial, math.exp(place))
        tried[value] = score(value)
        return -tried[value]

    place, is_at_limit = math.log(first), True
    stride = _STRIDE if loss(place + _STRIDE) < loss(place) else -_STRIDE
    for _ in range(_MOST_STRIDES):
        if not loss(place + stride) < loss(place) - _LEVEL:
            is_at_limit = False
            break
        place += stride
    is_at_most = _rounded(dial, math.exp(place)) == dial.most
    if not (is_at_limit or is_at_most) and math.isfinite(loss(place)):
        bounds = (place - _STRIDE, place + _STRIDE)
        minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": _FINENESS})
    best = max(tried, key=tried.__getitem__)
    return best, is_at_limit or best == dial.most


def _rounded(dial: Dial, value: float) -> float:
    value = min(max(value, 1e-30), dial.most)
    return max(1, round(value)) if dial.is_whole else float(f"{value:.3g}")
