"""The native projector for any orbit, which traces each ray."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels import marching
from qct_torch.kernels.lanes import share_threads, zeros
from qct_torch.operators.backend import Backend
from qct_torch.orbits import VectorBeam

_WIDEST_SPACING = 1.25  # of the rays that stand for a strip, in voxels
_ROUNDING = 1e-9
_TO_INDICES = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])  # from (x, y, z) to (row, col, slice)


class SplitCells(Backend):
    """A cell that is wider than a voxel is the mean of several rays, or voxels would be missed."""

    geometry: VectorBeam

    @abstractmethod
    def _project(self, volume: Tensor) -> Tensor:
        """From (slices, rows, cols) to the rays of `fine`, with the voxel as unit of length."""

    @abstractmethod
    def _backproject(self, rays: Tensor) -> Tensor:
        """The transpose."""

    @cached_property
    def split(self) -> tuple[int, int]:
        """Into how many rays, along the rows and the bins."""
        scan = self.geometry
        voxel = _WIDEST_SPACING * scan.pixel_size * scan.magnification
        rows, bins = (int(np.ceil(size / voxel)) for size in (scan.row_size, scan.bin_size))
        return (rows if scan.is_volume else 1, bins) if self.kernel == "strip" else (1, 1)

    @cached_property
    def fine(self) -> VectorBeam:
        rows, bins = self.split
        return self.geometry.regrouped(1 / bins, 1 / rows)

    def forward(self, images: Tensor) -> Tensor:
        scan, (rows, bins) = self.geometry, self.split
        volumes = images.detach().reshape(len(images), scan.slices, *scan.shape[-2:])
        rays = self._joined([*map(self._project, volumes)]).mul_(scan.pixel_size)
        if rows * bins > 1:
            rays = rays.unflatten(3, (-1, bins)).mean(4).unflatten(1, (-1, rows)).mean(2)
        return (rays if scan.is_volume else rays[:, 0]).to(images)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        scan, (rows, bins) = self.geometry, self.split
        rays = sinograms.detach() if scan.is_volume else sinograms.detach()[:, None]
        if rows * bins > 1:
            rays = rays.repeat_interleave(rows, 1).repeat_interleave(bins, 3)
        volumes = self._joined([*map(self._backproject, rays)]) * (scan.pixel_size / rows / bins)
        return (volumes if scan.is_volume else volumes[:, 0]).to(sinograms)

    @staticmethod
    def _joined(parts: list[Tensor]) -> Tensor:
        return parts[0][None] if len(parts) == 1 else torch.stack(parts)


class Traced(SplitCells):
    @cached_property
    def _rays(self) -> marching.Bundle:
        scan = self.fine
        sides = np.array([*scan.shape[-2:], scan.slices])
        middle = (sides - 1) / 2 + marching.BORDER[0]
        source, _, _, up = scan.frames @ _TO_INDICES / scan.pixel_size
        up = np.where(np.abs(up) < _ROUNDING, 0, up)  # an upright detector has a quicker kernel
        feet = (
            scan.cells(np.arange(scan.bins) - (scan.bins - 1) / 2) @ _TO_INDICES / scan.pixel_size
        )
        feet += middle - (scan.detector_rows - 1) / 2 * up[:, None]
        sources = source + middle * (not scan.is_parallel)
        arrays = [np.ascontiguousarray(each) for each in (sources, feet, up)]
        return marching.Bundle(arrays[0], arrays[1], arrays[2], scan.is_parallel, sides)

    def _project(self, volume: Tensor) -> Tensor:
        padded = functional.pad(volume.cpu().movedim(0, -1), marching.BORDER * 3).contiguous()
        rays = zeros(padded, (self.fine.views, self.fine.bins, self.fine.detector_rows))
        share_threads()
        marching.project(self._rays, padded.flatten().numpy(), rays.numpy())
        return rays.movedim(-1, 0)

    def _backproject(self, rays: Tensor) -> Tensor:
        values, (before, after) = rays.cpu().movedim(0, -1).contiguous(), marching.BORDER
        padded = zeros(values, [side + before + after for side in self._rays.sides.tolist()])
        share_threads()
        for axis, side in enumerate(self._rays.sides):
            # Each plane is summed by one job, so the threads do not affect the result.
            bounds = np.linspace(before, side + before, torch.get_num_threads() + 1).astype(
                np.int64
            )
            marching.backproject(self._rays, padded.flatten().numpy(), values.numpy(), axis, bounds)
        return padded[before:-after, before:-after, before:-after].movedim(-1, 0)
