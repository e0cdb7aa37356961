"""What the CUDA libraries share for a cone beam: its vectors, finer rows, and the rays' slant."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from qct_torch.geometry import ConeBeam
from qct_torch.operators.external.gpu_library import GpuLibrary
from qct_torch.operators.rebinning import Rebinning
from qct_torch.operators.volumes import NativeVolume


def cone_vectors(geometry: Any) -> np.ndarray:
    """Source, detector centre, bin step and row step as (4, views, xyz), in voxels.

    The volume's centre is the origin.
    """
    angles = np.array(geometry.angles)
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    to_source, along = np.stack([sin, -cos, zero], 1), np.stack([cos, sin, zero], 1)
    up, lean, keep = np.array([0, 0, 1]), math.sin(geometry.tilt), math.cos(geometry.tilt)
    bin_step = (keep * along + lean * up) * geometry.bin_size
    row_step = (keep * up - lean * along) * geometry.row_size
    source = to_source * geometry.source_distance
    centre = -to_source * geometry.detector_distance
    centre -= geometry.offset * bin_step + geometry.row_offset * row_step
    vectors = np.stack([source, centre, bin_step, row_step]) / geometry.pixel_size
    vectors[:2] += geometry.slice_offset * up
    return vectors


class GpuCone(GpuLibrary):
    """ASTRA's 3D kernels. Their rows run upwards, so volumes are flipped on the way in and out."""

    geometry: ConeBeam
    reference = "the native projector"
    why_gpu = "ASTRA has no 3D projector for the CPU. "

    @abstractmethod
    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        """The library's product, on its own volumes and `detector.rays`."""

    def curvature(self, weights: Tensor) -> Tensor:
        return NativeVolume(self.geometry, self.kernel).curvature(weights)

    @cached_property
    def _row_shares(self) -> np.ndarray:
        """How much each of a row's finer rows counts."""
        split, width = self._split(self.geometry.row_size)
        return np.pad(np.full(width, 1 / width), (split - width) // 2)[:, None, None]

    def _rebinning(self) -> Rebinning:
        real, split = self.geometry, len(self._row_shares)
        rays, pooling = super()._rebinning()
        rows: dict[str, Any] = {
            "detector_rows": real.detector_rows * split,
            "row_size": real.row_size / split,
            "row_offset": real.row_offset * split,
        }
        return Rebinning(replace(rays, **rows), pooling)

    def _project(self, images: Tensor) -> Tensor:
        rays, shares = self._run(images.flip(2), False), images.new_tensor(self._row_shares)
        return (rays.unflatten(1, (-1, len(shares))) * shares).sum(2)

    def _backproject(self, sinograms: Tensor) -> Tensor:
        rays = (sinograms[:, :, None] * sinograms.new_tensor(self._row_shares)).flatten(1, 2)
        return self._run(self._slanted(rays), True).flip(2)

    def _secants(self) -> np.ndarray:
        rays: Any = self.detector.rays
        up = (np.arange(rays.detector_rows) - rays.axial[1]) * rays.row_size
        return np.hypot(super()._secants(), up[:, None, None] / sum(rays.distances))
