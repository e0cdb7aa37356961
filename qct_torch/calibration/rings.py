"""Ring artefacts: what each detector bin adds to the line integrals of all views.

An object's detail travels over the detector as it turns, and a bin's error stays. Only circles
around the axis stay too, and those show on both of its sides.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import linalg, ndimage
from torch import Tensor

from qct_torch.calibration.corrections import CANNOT_TELL, verdict
from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.operators.ramp import bridged, coverage
from qct_torch.operators.shifting import shifted_bins

_SECTORS, _FEWEST_VIEWS, _FEWEST_BINS, _FEWEST_AIR_BINS = 8, 12, 16, 10
_LEAST_ARC = math.radians(120)
_MEDIAN_SQUARE = 0.455  # of a standard normal number
_BEND_GAIN = 6  # the variance of white noise's second difference
_ROUGHNESS, _AIR = 2e-4, 0.03  # of the largest ray
_DENSE, _LONE = 2.0, 10.0  # in standard errors: the usual bin's error, and the worst one's
_LEAST_ASYMMETRY = 0.4  # errors of the detector have 1
_PASSES, _TAIL = 8, 0.3


class _Bends(NamedTuple):
    """The second differences along the bins that all views share, with their variance."""

    mean: np.ndarray
    variance: np.ndarray
    mirrored: np.ndarray  # NaN where the other side is off the detector
    is_air: np.ndarray


@dataclass(frozen=True)
class Rings:
    """Finds the errors in any row, given the `level` of a usual bin's and the largest ray."""

    geometry: Geometry
    top: float
    level: float = 0

    def __call__(self, rays: Tensor, weights: Tensor, row: int) -> np.ndarray:
        return self.fitted(self.bends(rays, weights, row))[0]

    def bends(self, rays: Tensor, weights: Tensor, row: int) -> _Bends:
        usable = weights.cpu() > 0
        lines, is_lit = bridged(rays.detach().cpu(), usable).numpy(), usable.any(1).numpy()
        order = np.argsort(coverage(self.geometry).positions, kind="stable")
        order = order[is_lit[order]] if is_lit.sum() >= _SECTORS else order
        means = np.stack([lines[own].mean(0, float) for own in np.array_split(order, _SECTORS)])
        sectors = np.pad(np.diff(means, 2), ((0, 0), (1, 1)))
        mean, variance = sectors.mean(0), 2 * sectors.var(0, ddof=1) / _SECTORS
        smooth = ndimage.gaussian_filter1d(ndimage.median_filter(mean, 9), 2)
        variance = ndimage.convolve1d(variance, [0.25, 0.5, 0.25]) + smooth**2
        variance += (_ROUGHNESS * self.top) ** 2
        is_air = ndimage.maximum_filter1d(means.max(0), 5) < _AIR * self.top
        return _Bends(mean, variance, self._mirrored(mean, row), is_air)

    def fitted(self, bends: _Bends) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and their standard errors if they were alone.

        Both they and the misfit may have outliers: a bad bin, and the edge of a round object.
        """
        mean, usual = bends.mean, _BEND_GAIN * self.level**2
        sides = [ndimage.maximum_filter1d(np.nan_to_num(own) ** 2, 3) for own in bends[::2]]
        variance = bends.variance + 4 * (np.minimum(*sides) - 9 * usual).clip(min=0)
        errors, misfit = ndimage.maximum_filter1d(np.abs(mean), 5), np.zeros_like(mean)
        for _ in range(_PASSES):
            gains = 1 / (variance + _TAIL * misfit**2)
            gains[[0, -1]] = 0
            prior = self.level**2 + _TAIL * errors**2 + (1e-6 * self.top) ** 2
            before, after = np.roll(gains, 1), np.roll(gains, -1)
            bands = before, -2 * (before + gains), 1 / prior + before + 4 * gains + after
            errors = linalg.solveh_banded(np.stack(bands), _bent(gains * mean), check_finite=False)
            misfit = mean - _bent(errors)
        return errors, np.sqrt(variance / _BEND_GAIN)

    def _mirrored(self, values: np.ndarray, row: int) -> np.ndarray:
        scan, line = self.geometry, torch.from_numpy(values[::-1].copy())[None, None]
        offset = scan.offset
        if isinstance(scan, ConeBeam):
            offset += math.tan(scan.tilt) * (row - scan.axial[1]) * scan.row_size / scan.bin_size
        moved, weights = shifted_bins(line, torch.ones_like(line), np.array([-2 * offset]))
        return moved.where(weights > 0, torch.nan)[0, 0].numpy()


def found_rings(
    rays: Tensor, weights: Tensor, rows: Sequence[int], geometry: Geometry, top: float
) -> tuple[Rings | None, dict[str, Any]]:
    """Judged on a few rows. The record has the middle one's errors."""
    if geometry.views < _FEWEST_VIEWS or geometry.bins < _FEWEST_BINS:
        return None, verdict(False, f"{CANNOT_TELL}: it has too few views or bins")
    if coverage(geometry).arc < _LEAST_ARC:
        return None, verdict(False, f"{CANNOT_TELL}: on so narrow an arc, edges stand still too")
    probes = list(map(Rings(geometry, top).bends, rays, weights, rows))
    mean, variance, mirrored, is_air = map(np.concatenate, zip(*probes, strict=True))
    power, paired = np.median(mean**2), np.isfinite(mirrored)
    both = np.median(mean[paired] ** 2) + np.median(mirrored[paired] ** 2) if paired.any() else 0
    is_round = both and np.median((mean - mirrored)[paired] ** 2) < _LEAST_ASYMMETRY * both
    if is_air.sum() >= _FEWEST_AIR_BINS * len(rows):
        in_air = np.median(mean[is_air] ** 2)
        power = in_air if is_round else min(power, 4 * in_air)
    elif is_round:
        power = 0
    is_dense = np.median(np.minimum(mean**2, 4 * power) / variance) > _MEDIAN_SQUARE * _DENSE**2
    rings = Rings(geometry, top, math.sqrt(power / _MEDIAN_SQUARE / _BEND_GAIN) * is_dense)
    errors, bounds = np.transpose([rings.fitted(own) for own in probes], (1, 0, 2))
    if not (is_dense or (np.abs(errors) > _LONE * bounds).any()):
        return None, verdict(False)
    shown = {"row": int(rows[len(rows) // 2]), "offsets": errors[len(rows) // 2].tolist()}
    return rings, verdict(True, deviation=rings.level, **shown)


def _bent(line: np.ndarray) -> np.ndarray:
    return np.roll(line, 1) - 2 * line + np.roll(line, -1)
