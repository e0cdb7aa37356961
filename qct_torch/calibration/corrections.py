"""What was found of a scanner's flaws, and how each is taken out of the rays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.calibration.overview import Reader
from qct_torch.operators.shifting import rows_for, shifted_bins, shifted_rows

LEAST_DIRECT = 0.2  # of a ray's light: the rest at most is taken for scatter


@dataclass(frozen=True)
class Curve:
    """Undoes beam hardening by c1 y + c2 y² + ..., which goes on straight beyond 0 and `top`."""

    coefficients: Sequence[float]
    top: float

    def __call__(self, rays: Any) -> tuple[Any, Any]:
        """The corrected rays, and the curve's slope at each."""
        inside, value, slope = rays.clip(0, self.top), 0, 0
        for power, factor in reversed(list(enumerate(self.coefficients, 1))):
            value, slope = (value + factor) * inside, slope * inside + power * factor
        return value + slope * (rays - inside), slope


@dataclass(frozen=True)
class Scatter:
    """Scattered light on a coarse detector.

    Attributes:
        light: (views, rows, bins), as a share of the open beam.
        rows, bins: Where its cells lie.
        unit: The -log of the transmission in one unit of the rays.
    """

    light: np.ndarray
    rows: np.ndarray
    bins: np.ndarray
    unit: float

    def removed(self, rays: Tensor, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """These rows' corrected rays, and the factor on their noise."""
        light = torch.from_numpy(self.light).transpose(0, 1)
        light = _interpolated(light, 0, self.rows, rows)
        light = _interpolated(light, 2, self.bins, np.arange(rays.shape[2])).to(rays)
        direct = (1 - light * (self.unit * rays).exp()).clamp(min=LEAST_DIRECT)
        return rays - direct.log() / self.unit, 1 / direct


@dataclass
class Corrections:
    """They act on each detector row alike, whatever is read with it, so slabs show no seam.

    Attributes:
        found: By the flaw's name, its values and whether it was `kept`.
        rings: From a row's rays, weights and number to its corrected rays and weights.
        shifts: (views, 2): how many rows and bins too high each view lies.
    """

    rows: int
    found: dict[str, dict[str, Any]] = field(default_factory=dict)
    rings: Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]] | None = None
    scatter: Scatter | None = None
    curve: Curve | None = None
    shifts: np.ndarray | None = None

    @property
    def kept(self) -> list[str]:
        return [name for name, own in self.found.items() if own["kept"]]

    def applied(self, read: Reader, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """These rows' corrected rays and weights."""
        up, across = np.zeros((2, 1)) if self.shifts is None else self.shifts.T
        needed = rows_for(rows, up, self.rows) if up.any() else rows
        rays, weights = read(needed)
        if self.rings:
            corrected = map(self.rings, rays, weights, needed.tolist())
            rays, weights = map(torch.stack, zip(*corrected, strict=True))
        if self.scatter:
            rays, gain = self.scatter.removed(rays, needed)
            weights = weights / gain.square()
        if self.curve:
            rays, gain = self.curve(rays)
            weights = weights / gain.square()
        if across.any():
            rays, weights = shifted_bins(rays, weights, across)
        if up.any():
            rays, weights = shifted_rows(rays, weights, up, needed, rows, self.rows)
        return rays, weights

    def summary(self) -> str:
        """One line."""
        parts = [f"{_WORDS.get(name, name)} {self._amount(name)}" for name in self.kept]
        unsure = [name for name, own in self.found.items() if own["reason"].startswith(CANNOT_TELL)]
        told = f"corrected {', '.join(parts)}" if parts else "nothing to correct"
        return told + f"; {CANNOT_TELL} of {', '.join(unsure)}" * bool(unsure)

    def _amount(self, name: str) -> str:
        own = self.found[name]
        if name == "shifts":
            sizes = {key: math.sqrt(np.mean(np.square(own[key]))) for key in ("bins", "rows")}
            return f"of {' and '.join(f'{v:.2f} {k}' for k, v in sizes.items() if v)} (rms)"
        if name == "rings":
            most, count = np.abs(own["offsets"]).max().round(4), len(own["left_out"])
            parts = [f"of up to {most:.2g}"] * bool(most) + [f"from {count} erratic bins"] * bool(
                count
            )
            return " and ".join(parts) or "in some rows"
        return f"of {own['share']:.1%}"


CANNOT_TELL = "the scan cannot tell"
_WORDS = {"rings": "ring artefacts", "hardening": "beam hardening"}


def verdict(kept: bool, reason: str = "", **values: Any) -> dict[str, Any]:
    """A flaw's record."""
    usual = "the scan bears it out" if kept else "the scan shows none that matters"
    return {"kept": kept, "reason": reason or usual, **values}


def _interpolated(values: Tensor, axis: int, known: np.ndarray, asked: np.ndarray) -> Tensor:
    places = np.interp(asked, known, np.arange(len(known)))
    ends = (torch.from_numpy(end(places).astype(int)) for end in (np.floor, np.ceil))
    low, high = (values.index_select(axis, end).movedim(axis, -1) for end in ends)
    return low.lerp(high, torch.from_numpy(places % 1).to(values)).movedim(-1, axis)
