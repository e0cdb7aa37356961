"""The native projector for volumes: cone beams, and stacks of slices."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.kernels import voxels
from qct_torch.kernels.columns import frames_for
from qct_torch.kernels.footprints import BLOCK, Footprints
from qct_torch.kernels.lanes import share_threads, slices_last, zeros
from qct_torch.kernels.simd import WIDTH
from qct_torch.kernels.voxels import SHADOWS, SINGLE, Axial, line_length
from qct_torch.operators.backend import Backend
from qct_torch.operators.native import Native, footprints
from qct_torch.operators.tensors import folded, unfolded
from qct_torch.operators.tiled import Tiled
from qct_torch.operators.upright import Upright

_TILE_SIDE = 8
_LINE_APERTURE = 1 / 8  # of a row
_MOST_BANDS = 7
_LEAST_OVERLAP = 0.35  # of a slice: voxels that share less of a row count as independent


class NativeVolume(Tiled):
    """The kernels project onto an upright detector, and leave out the rays' slant."""

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        super().__init__(geometry, kernel)
        self.detector = Upright(geometry)

    @cached_property
    def tiles(self) -> Footprints:
        return footprints(self.detector.geometry.plane, self.kernel, _TILE_SIDE, BLOCK)

    @cached_property
    def axial(self) -> Axial:
        geometry = self.detector.geometry
        slices, rows = geometry.shape[0], geometry.sinogram_shape[0]
        slice_centre, row_centre, slope, convergence = geometry.axial
        aperture = _LINE_APERTURE if self.kernel == "line" and convergence else 1.0
        height, convergence = -(-rows // WIDTH) * WIDTH, convergence * geometry.pixel_size
        return Axial(slices, rows, height, slice_centre, row_centre, slope, convergence, aperture)

    @property
    def bands(self) -> int:
        """How many slices away a voxel still shares rays."""
        axial, reach = self.axial, self.geometry.radius / self.geometry.pixel_size
        if not axial.convergence:
            return 0
        tallest = axial.aperture * (1 + reach * axial.convergence) / axial.slope
        return min(_MOST_BANDS, max(1, math.ceil(tallest - _LEAST_OVERLAP)))

    def forward(self, images: Tensor) -> Tensor:
        parts = [self._project(volume) for volume in folded(images.detach()).cpu()]
        rays = self.detector.measured(parts[0][None] if len(parts) == 1 else torch.stack(parts))
        return unfolded(rays, self.geometry.sinogram_shape).to(images.device)

    def adjoint(self, sinograms: Tensor, squared: bool = False) -> Tensor:
        """With a tilt, the curvature is an upper bound."""
        rays = self.detector.spread(folded(sinograms.detach()).cpu(), power=1 + squared)
        volumes = self.backprojected(rays, 0 if squared else SINGLE)
        return unfolded(volumes, self.geometry.shape).to(sinograms.device)

    def backprojected(self, rays: Tensor, pair: int) -> Tensor:
        """Folded volumes from the upright detector. See `voxels.SINGLE`."""
        source, axial = self.tiles, self.axial
        share_threads()
        jobs, length = min(torch.get_num_threads(), len(source.boxes)), line_length(axial)
        space = (
            *self.space(rays, jobs, source.part_rays, BLOCK),
            zeros(rays, (jobs, length)).numpy(),
        )
        volumes = zeros(rays, (len(rays), source.rows, source.cols * axial.slices))
        for own, volume in zip(rays.contiguous().flatten(1), volumes.flatten(1), strict=True):
            frames = frames_for(source, jobs)
            voxels.backproject(source, axial, frames, own.numpy(), volume.numpy(), space, pair)
        return volumes

    def space(self, like: Tensor, jobs: int, rays: int, lines: int) -> tuple[np.ndarray, ...]:
        """For each job a buffer of so many columns of the detector, so many lines, and shadows."""
        sizes = rays * self.axial.height, lines * line_length(self.axial)
        return *(zeros(like, (jobs, size)).numpy() for size in sizes), np.zeros((jobs, SHADOWS))

    def columns(self, pixels: np.ndarray) -> Any:
        from scipy import sparse

        source, axial = self.tiles, self.axial
        plane = Native(self.detector.geometry.plane, self.kernel)
        vars(plane)["tiles"] = source  # the very same entries
        runs = plane.columns(pixels // axial.slices).tocoo()
        view, (row, col) = runs.row // source.bins, np.divmod(pixels // axial.slices, source.cols)
        x, y = col[runs.col] + source.x, source.y - row[runs.col]
        depth = 1 + axial.convergence * (y * source.cosines[view] - x * source.sines[view])
        slope = (axial.slope / depth)[:, None]
        centre = (
            axial.row_centre + (pixels[runs.col, None] % axial.slices - axial.slice_centre) * slope
        )
        half = (slope + axial.aperture) / 2
        rows = np.ceil(centre - half) + np.arange(math.ceil(2 * half.max(initial=1)))
        overlap = (half - np.abs(rows - centre)).clip(0, np.minimum(slope, axial.aperture))
        entry, tap = np.nonzero((overlap > 0) & (rows >= 0) & (rows < axial.rows))
        rays = runs.row[entry].astype(int) * axial.rows + rows[entry, tap].astype(int)
        values = runs.data[entry] * overlap[entry, tap] / axial.aperture
        shape = (runs.shape[0] * axial.rows, len(pixels))
        upright = sparse.coo_array((values, (rays, runs.col[entry])), shape)
        return self.detector.measured_columns(upright)

    def _project(self, volume: Tensor) -> Tensor:
        source, axial = self.tiles, self.axial
        views, threads = len(source.sines), torch.get_num_threads()
        # Each ray is summed by one job, so the shares do not affect the result.
        shares = np.linspace(0, views, threads + 1).round().astype(np.int64)
        rays = zeros(volume, (views, source.bins * axial.rows))
        space = self.space(volume, threads, source.part_rays, 1)
        share_threads()
        frames, flat = frames_for(source, threads), volume.contiguous().flatten().numpy()
        voxels.project(source, axial, frames, flat, rays.flatten().numpy(), space, shares)
        return rays


class SliceBySlice(Backend):
    """A stack's products, as a batch on any back end for one slice."""

    def __init__(self, geometry: Geometry, plane: Backend) -> None:
        super().__init__(geometry, plane.kernel)
        self.plane = plane

    @property
    def innermost(self) -> Backend:
        return self.plane.innermost

    def forward(self, images: Tensor) -> Tensor:
        return _by_slice(self.plane.forward, images)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return _by_slice(self.plane.adjoint, sinograms)

    def curvature(self, weights: Tensor) -> Tensor:
        return _by_slice(self.plane.curvature, weights)

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        plane = geometry.plane if geometry.is_known else geometry
        return type(self)(geometry, self.plane.with_geometry(plane, kernel))


def _by_slice(product: Any, volumes: Tensor) -> Tensor:
    return slices_last(product(volumes.flatten(0, 1)).unflatten(0, volumes.shape[:2]))
