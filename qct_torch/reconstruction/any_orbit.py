"""What a coarse fit tells of a scan off the circle: the room its object needs, and if it fits."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.calibration.overview import Reader
from qct_torch.geometry import spread
from qct_torch.operators.binning import pooled
from qct_torch.operators.projector import Projector
from qct_torch.orbits import VectorBeam
from qct_torch.reconstruction.fit_check import PoorFitWarning

_SIDE, _LEAST_SLICES, _VIEWS, _STEPS = 24, 6, 36, 50
# Misfits, as shares of the data's norm, beyond what noise accounts for.
_DOUBTFUL, _INCONSISTENT = 0.01, 0.05
_BETTER = 0.6


class Room(NamedTuple):
    """Voxels to add at each side of a slice, and slices at each end, and what that leaves."""

    sides: int
    ends: int
    misfit: float
    image: Tensor


def widened(geometry: VectorBeam, sides: int, ends: int = 0) -> VectorBeam:
    margins = (ends, sides, sides)[not geometry.is_volume :]
    return replace(geometry, shape=tuple(np.add(geometry.shape, 2 * np.array(margins)).tolist()))


def room_for(geometry: VectorBeam, read: Reader, extend: bool) -> Room:
    """It warns if no room helps."""
    if (room := CoarseScan(geometry, read).room(geometry, extend)).misfit > _INCONSISTENT:
        warnings.warn(
            "No image explains these data: the fit is poor. Likely causes: the centre of "
            "rotation, which is not "
            "searched for on this orbit (offset=); the sign or size of rise=, lamino_angle= or the "
            "angles; vectors in another order, unit or handedness than ASTRA's; an object far "
            "outside the volume (size=, pixel_size=).",
            PoorFitWarning,
            stacklevel=2,
        )
    return room


class CoarseScan:
    """Some views in wide cells, which a coarse volume can fit if the geometry is right."""

    def __init__(self, geometry: VectorBeam, read: Reader) -> None:
        self.voxels = math.ceil(max(geometry.shape[-2:]) / _SIDE)
        if geometry.is_volume:
            self.voxels = max(
                1, min(self.voxels, geometry.slices // _LEAST_SLICES), self.voxels // 4
            )
        share = geometry.views_by_side * max(geometry.shape[-2:]) / geometry.views
        self.views = spread(geometry.views, round(_VIEWS / share))
        shadow = 1.5 * self.voxels * geometry.pixel_size * geometry.magnification
        bins, rows = (
            max(1, round(shadow / size)) for size in (geometry.bin_size, geometry.row_size)
        )
        self.cells = min(bins, geometry.bins), min(rows, geometry.detector_rows)
        groups = np.split(
            np.arange(geometry.detector_rows), range(rows, geometry.detector_rows, rows)
        )
        self.rays, self.gains, noise = map(
            torch.cat, zip(*(self._cell_row(read, own) for own in groups), strict=True)
        )
        self.power = float(self._weighed(self.rays).square().sum())
        self.noise = float(self._weighed(noise).square().flatten().quantile(0.68)) * noise.numel()

    def room(self, geometry: VectorBeam, extend: bool = True) -> Room:
        """The least that lets the rays be fitted about as well as any does."""
        best = self.fitted(geometry, 0, 0)
        side, crossed = max(geometry.shape[-2:]), geometry.slices_crossed()
        beyond = max(-crossed.min(), crossed.max() + 1 - geometry.slices) * geometry.is_volume
        ends = math.ceil(np.clip(beyond, 0, max(side, geometry.slices) / 2))
        for margins in dict.fromkeys(
            [(0, ends), (side // 4, 0), (side // 2, 0), (side // 2, ends)]
        ):
            if extend and any(margins) and best.misfit > _DOUBTFUL:
                trial = self.fitted(geometry, *margins)
                best = trial if trial.misfit < _BETTER * best.misfit else best
        return best

    def fitted(self, geometry: VectorBeam, sides: int = 0, ends: int = 0) -> Room:
        """By accelerated gradient steps, with no negative values."""
        scan = widened(geometry.ideal, sides, ends).with_views(self.views).regrouped(*self.cells)
        shape = tuple(math.ceil(side / self.voxels) for side in scan.shape)
        scan = replace(scan, shape=shape, pixel_size=scan.pixel_size * self.voxels)
        A = Projector(scan, "strip", "native")

        def projected(image: Tensor) -> Tensor:
            return A.project(image).reshape(self.rays.shape)

        def gradient(errors: Tensor) -> Tensor:
            pull = self.gains * _blurred(self._weighed(errors))
            return A.backproject(pull.reshape(1, *A.ray_shape))

        image = ahead = self.rays.new_zeros(1, *shape)
        curvature = gradient(projected(image + 1))
        step = torch.where(curvature > 0, 1 / curvature, 0)
        for done in range(_STEPS):
            moved = (ahead - step * gradient(projected(ahead) - self.rays)).clamp(min=0)
            image, ahead = moved, moved + done / (done + 3) * (moved - image)
        left = float(self._weighed(projected(image) - self.rays).square().sum()) - 2 * self.noise
        return Room(sides, ends, math.sqrt(max(0, left) / (self.power or 1)), image)

    def _cell_row(self, read: Reader, rows: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Its means, which cells are whole, and means of their finest detail: noise."""
        rays, weights = (own[:, self.views].detach().cpu().float() for own in read(rows))
        usable, bins = (weights > 0).float(), self.cells[0]
        fine = (
            functional.pad(rays.where(weights > 0, torch.nan).diff(n=2), (1, 1)).nan_to_num(0) / 4
        )
        signs = 1 - 2 * (torch.arange(rays.shape[-1], device="cpu") % 2)
        sums, count, noise = (
            pooled(own.sum(0, True), bins) for own in (rays * usable, usable, fine * signs)
        )
        is_whole = count > 0.75 * math.prod(self.cells)
        return sums / count.clamp(min=1), is_whole.float(), noise / count.clamp(min=1)

    def _weighed(self, rays: Tensor) -> Tensor:
        return _blurred(self.gains * rays)


def _blurred(rays: Tensor) -> Tensor:
    for axis in (0, 2):
        padded = functional.pad(rays.transpose(axis, 2), (1, 1))
        rays = (padded[..., :-2] + 2 * padded[..., 1:-1] + padded[..., 2:]).transpose(axis, 2)
    return rays
