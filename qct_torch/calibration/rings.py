"""Ring artefacts: what each detector bin adds to the line integrals of all views.

An object's detail travels over the detector as it turns, and a bin's error stays. Only circles
around the axis stay too, and those show on both of its sides.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import linalg, ndimage
from torch import Tensor

from qct_torch.calibration.corrections import CANNOT_TELL, verdict
from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.operators.ramp import bridged, coverage
from qct_torch.operators.shifting import shifted_bins
from qct_torch.priors.noise import MEDIAN_SQUARE

_SECTORS, _FEWEST_VIEWS, _FEWEST_BINS, _FEWEST_AIR_BINS = 8, 12, 16, 10
LEAST_ARC = math.radians(120)
_BEND_GAIN = 6  # the variance of white noise's second difference
_ROUGHNESS, _AIR = 2e-4, 0.03  # of the largest ray
_DENSE = 12  # over the root of the number of bins: the share by which their power exceeds noise's
_LONE = 10.0  # standard errors of the worst bin
_ERRATIC, _LEAST_ERRATIC = 3.0, 0.003  # of its neighbours' unrest, and of the largest ray
_LEFT_BESIDE = 0.4  # of its own bend
_LEAST_SHADING, _LEFT_BY_SHADING = 0.02, 0.7  # of the largest ray, and of the asymmetry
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
    shading: float = 0  # what a beam that is brighter on one side adds from bin to bin

    def __call__(self, rays: Tensor, weights: Tensor, row: int) -> tuple[Tensor, Tensor]:
        """The row's corrected rays and weights."""
        weights = self.without_erratic(rays, weights, row)
        offsets = self.fitted(self.bends(rays, weights, row))[0] + self.shading * self.places
        return rays - torch.from_numpy(offsets).to(rays), weights

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.geometry.bins) - (self.geometry.bins - 1) / 2 - self.geometry.offset

    def without_erratic(self, rays: Tensor, weights: Tensor, row: int) -> Tensor:
        """Weights without the bins whose error changes from view to view, which no gain undoes."""
        every = 1 + len(rays) // 256
        lines = bridged(rays[::every].detach().cpu(), weights[::every].cpu() > 0)
        bent = lines.diff(n=2)
        bends = np.pad((bent - bent.median(0).values).numpy(), ((0, 0), (1, 1)), "edge")
        spared = 1 + len(bends) // 25  # stray hits
        unrest = np.partition(np.abs(bends), -spared - 1, 0)[:-spared].mean(0, float)
        beside = np.lib.stride_tricks.sliding_window_view(np.pad(unrest, 6, "reflect"), 13)
        usual = np.maximum(np.median(beside[:, :5], 1), np.median(beside[:, -5:], 1))
        is_erratic = unrest > _ERRATIC * usual + _LEAST_ERRATIC * self.top
        if not (is_erratic := is_erratic & (unrest == beside[:, 5:8].max(1))).any():
            return weights
        for at in np.flatnonzero(is_erratic):
            # One bin's error bends both neighbours by half as much. A lingering edge does not.
            left = np.abs(bends.take([at - 1, at + 1], 1, mode="clip") + bends[:, [at]] / 2)
            is_erratic[at] = left.mean(0).max() < _LEFT_BESIDE * np.abs(bends[:, at]).mean()
        opposite = np.nan_to_num(self._mirrored(unrest, row), nan=np.inf)
        is_erratic &= unrest > 2 * ndimage.maximum_filter1d(opposite, 7)
        return weights * torch.from_numpy(~is_erratic).to(weights.device)

    def asymmetry(self, rays: Tensor, weights: Tensor, row: int) -> float:
        """The `shading` that this row shows. Over a full turn, any object's mean view is symmetric.

        An error of the axis breaks the symmetry too, so that is fitted beside it.
        """
        lines, shares = bridged(rays, weights > 0).numpy(), coverage(self.geometry).shares
        mean = ndimage.gaussian_filter1d(shares @ lines / shares.sum(), len(self.places) / 100)
        odd = (mean - (opposite := self._mirrored(mean, row))) / 2
        slope = np.gradient(mean + opposite)
        if (paired := np.isfinite(slope)).mean() < 0.5:
            return 0.0
        terms, odd = np.c_[slope, self.places][paired], odd[paired]
        (without, _), (left, found) = (_robust_fit(terms[:, :count], odd) for count in (1, 2))
        return float(found[1]) * (left < _LEFT_BY_SHADING * without)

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
    if coverage(geometry).arc < LEAST_ARC:
        return None, verdict(False, f"{CANNOT_TELL}: on so narrow an arc, edges stand still too")
    rings = Rings(geometry, top)
    steady = list(map(rings.without_erratic, rays, weights, rows))
    erratic = [
        ((old > 0) > (new > 0)).any(0).nonzero()[:, 0].tolist()
        for old, new in zip(weights, steady, strict=True)
    ]
    probes = list(map(rings.bends, rays, steady, rows))
    mean, variance, mirrored, is_air = map(np.concatenate, zip(*probes, strict=True))
    power, paired = np.median(mean**2), np.isfinite(mirrored)
    both = np.median(mean[paired] ** 2) + np.median(mirrored[paired] ** 2) if paired.any() else 0
    is_round = both and np.median((mean - mirrored)[paired] ** 2) < _LEAST_ASYMMETRY * both
    if is_air.sum() >= _FEWEST_AIR_BINS * len(rows):
        in_air = np.median(mean[is_air] ** 2)
        power = in_air if is_round else min(power, 4 * in_air)
    elif is_round:
        power = 0
    excess = np.median(np.minimum(mean**2, 4 * power) / variance) / MEDIAN_SQUARE
    if excess > 1 + _DENSE / math.sqrt(len(mean)):
        rings = replace(rings, level=math.sqrt(power / MEDIAN_SQUARE / _BEND_GAIN))
    if coverage(geometry).closed and weights.any(2).all():
        shading = float(np.median(list(map(rings.asymmetry, rays, steady, rows))))
        is_shaded = abs(shading) * geometry.bins / 2 > _LEAST_SHADING * top
        rings = replace(rings, shading=shading * is_shaded)
    errors, bounds = np.transpose([rings.fitted(own) for own in probes], (1, 0, 2))
    is_lone = (np.abs(errors) > _LONE * bounds).any()
    if not (rings.level or rings.shading or any(erratic) or is_lone):
        return None, verdict(False)
    shown = len(rows) // 2
    offsets = (errors[shown] + rings.shading * rings.places).tolist()
    return rings, verdict(
        True, deviation=rings.level, row=int(rows[shown]), offsets=offsets, left_out=erratic[shown]
    )


def _robust_fit(terms: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """The median misfit and the factors, by least absolute deviations."""
    gains = np.ones_like(values)
    for _ in range(_PASSES):
        found = np.linalg.lstsq(terms * gains[:, None], values * gains)[0]
        misfit = np.abs(values - terms @ found)
        gains = (misfit + np.median(misfit) / 4 + 1e-30) ** -0.5
    return float(np.median(misfit)), found


def _bent(line: np.ndarray) -> np.ndarray:
    return np.roll(line, 1) - 2 * line + np.roll(line, -1)
