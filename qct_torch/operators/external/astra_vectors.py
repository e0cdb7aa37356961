"""ASTRA's CUDA projector on any orbit."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry, ParallelBeam
from qct_torch.operators.external import gpu_library, self_check
from qct_torch.operators.external.astra_backend import Cuda3d
from qct_torch.operators.traced import SplitCells, Traced
from qct_torch.orbits import VectorBeam, cone_vectors

_PASSED: set[tuple[torch.device, bool]] = set()


class AstraVectors(SplitCells):
    """Its backprojection is only near the transpose. It checks itself when it first meets a GPU."""

    def verify(self) -> None:
        problem = gpu_library.missing_gpu(for_astra=True)
        if self.geometry.detector == "curved":
            problem = "ASTRA has no curved detector."
        if problem:
            raise ValueError(f"backend=astra cannot run here. {problem} Use backend=native.")

    def _project(self, volume: Tensor) -> Tensor:
        gpu, product = self._ready(volume.device)
        return product(volume.to(gpu, torch.float32).flip(-2).contiguous(), False)

    def _backproject(self, rays: Tensor) -> Tensor:
        gpu, product = self._ready(rays.device)
        gains = self._once(("gains", gpu), lambda: self._secants.to(gpu, torch.float32))
        return product((rays.to(gains) * gains).contiguous(), True).flip(-2)

    @cached_property
    def _secants(self) -> Tensor:
        """Rays that meet the detector at a slant lie closer together, which ASTRA ignores."""
        scan = self.fine
        source, _, across, up = torch.from_numpy(scan.frames[:, :, None]).float()
        rays = source[None]
        if not scan.is_parallel:
            cells = torch.from_numpy(scan.cells(np.arange(scan.bins) - (scan.bins - 1) / 2)).float()
            rows = torch.arange(scan.detector_rows, device="cpu") - (scan.detector_rows - 1) / 2
            rays = cells - source + rows[:, None, None, None] * up
        normal = torch.linalg.cross(across, up)
        return rays.norm(dim=-1) * normal.norm(dim=-1) / (rays * normal).sum(-1).abs()

    def _ready(self, device: torch.device) -> tuple[torch.device, Cuda3d]:
        self._once("verified", self.verify)
        if (key := (gpu := gpu_library.gpu_for(device), self.geometry.is_parallel)) not in _PASSED:
            self._check(*key)
        return gpu, self._once(("projector", gpu), lambda: self._projector(gpu))

    def _projector(self, gpu: torch.device) -> Cuda3d:
        import astra

        scan = self.fine
        kind, vectors = "parallel3d_vec" if scan.is_parallel else "cone_vec", cone_vectors(scan)
        rays = astra.create_proj_geom(kind, scan.detector_rows, scan.bins, np.hstack([*vectors]))
        volume = astra.create_vol_geom(*scan.shape[-2:], scan.slices)
        options = {"GPUindex": gpu.index or 0}
        return Cuda3d(int(astra.create_projector("cuda3d", rays, volume, options)))

    def _check(self, gpu: torch.device, is_parallel: bool) -> None:
        circle: Geometry = self_check.CONE
        if is_parallel:
            circle = ParallelBeam(shape=(50, 46), angles=circle.angles, bins=60).stacked(32)
        geometry = VectorBeam.of(circle, rise=8 * circle.pixel_size, lamino_angle=0.3)
        _PASSED.add((gpu, is_parallel))  # or the probe would check itself in turn
        try:
            errors = self_check.errors(
                type(self)(geometry, "strip"), gpu, Traced(geometry, "strip")
            )
        finally:
            _PASSED.discard((gpu, is_parallel))
        if not (worst := max(errors.values())) <= self_check.TOLERANCE:
            raise ValueError(
                f"backend=astra disagrees with the native projector by {worst:.0%} on a helix "
                f"(at most {self_check.TOLERANCE:.0%} is allowed). Use backend=native."
            )
        _PASSED.add((gpu, is_parallel))
