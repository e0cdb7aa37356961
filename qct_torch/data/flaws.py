"""What a real scanner does to the light: a spectrum, scatter, blur, uneven gains and wobble."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from qct_torch import checks
from qct_torch.geometry import Geometry

_RAYS_A_BIN = 4  # a bin averages light, not line integrals, which matters at sharp edges
_SCATTER_WIDTH = 1 / 12  # of the detector
_BAD_BINS, _BAD_GAIN = 1 / 40, 4  # so many bins have a further error, so many times the usual one


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """The keys that conf/case/scanner.yaml explains. Each is off by default."""

    spectrum: Sequence[Sequence[float]] | None = None
    scatter: float = 0.0
    detector_blur: float = 0.0
    crosstalk: float = 0.0
    ring_gains: float = 0.0
    wobble: float = 0.0

    def __post_init__(self) -> None:
        for name in ("scatter", "ring_gains"):
            checks.within(name, getattr(self, name), 0, 1)
        for name in ("detector_blur", "crosstalk", "wobble"):
            checks.within(name, getattr(self, name), 0, 100)
        self._lines()

    @property
    def is_flawed(self) -> bool:
        return any(getattr(self, field.name) for field in fields(Flaws))

    @property
    def rays_a_bin(self) -> int:
        return _RAYS_A_BIN if self.is_flawed else 1

    def light(self, depths: np.ndarray, scan: Geometry, random: np.random.Generator) -> np.ndarray:
        """The share of the open beam that each bin sees, from `rays_a_bin` line integrals each.

        All is drawn whatever the keys are, so that turning one flaw off leaves the others alike.
        """
        shifts = self.wobble * _unexplained(random.standard_normal(scan.views), scan)
        detector = (*depths.shape[:-2], 1, scan.bins)
        is_bad = random.random(detector) < _BAD_BINS
        usual, further = random.standard_normal((2, *detector))
        gains = np.exp(self.ring_gains * (usual + _BAD_GAIN * is_bad * further))

        depths = _shifted(depths, _RAYS_A_BIN * shifts)
        light: Any = sum(share * np.exp(-factor * depths) for share, factor in self._lines())
        light = light.reshape(*depths.shape[:-1], scan.bins, _RAYS_A_BIN).mean(-1)
        light += self.scatter * spread(1 - light, _SCATTER_WIDTH * scan.bins, scan)
        return gains * spread(light, self.detector_blur, scan)

    def _lines(self) -> np.ndarray:
        """Each energy's share of the photons, and its factor on the attenuation."""
        try:
            lines = np.array([[1, 1]] if self.spectrum is None else self.spectrum, float)
        except (TypeError, ValueError):
            lines = np.empty(0)
        if lines.shape[1:] != (2,) or not (np.isfinite(lines) & (lines > 0)).all():
            raise ValueError(
                "spectrum must list pairs of positive numbers, each a share of the photons and a "
                f"factor on their attenuation, such as [[0.5,1.5],[0.5,0.5]]; got {self.spectrum!r}"
            )
        return lines / [lines[:, 0].sum(), 1]


def spread(light: np.ndarray, bins: float, scan: Geometry) -> np.ndarray:
    """A Gaussian blur over the detector: along the bins, and along a cone's rows."""
    from scipy.ndimage import gaussian_filter

    widths = [0.0] * (light.ndim - 1) + [bins]
    if scan.is_volume:
        widths[0] = bins * scan.bin_size / getattr(scan, "row_size", scan.bin_size)
    return gaussian_filter(light, widths, mode="nearest")


def _unexplained(shifts: np.ndarray, scan: Geometry) -> np.ndarray:
    """Without the part that would only move the object, and so misplace the truth."""
    waves = np.stack([np.cos(scan.angles), np.sin(scan.angles)], 1)
    return shifts - waves @ np.linalg.lstsq(waves, shifts, rcond=None)[0]


def _shifted(rays: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    last = rays.shape[-1] - 1
    places = (np.arange(last + 1) - shifts[:, None]).clip(0, last)
    views, low = np.arange(len(shifts))[:, None], places.astype(int)
    near, far = rays[..., views, low], rays[..., views, np.minimum(low + 1, last)]
    return near + (places - low) * (far - near)
