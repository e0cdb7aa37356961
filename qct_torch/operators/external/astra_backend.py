"""Matrix-free ASTRA, on the CPU or with CUDA."""

from typing import Self

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.backend import Backend
from qct_torch.operators.external.astra_cpu import AstraCpu
from qct_torch.operators.external.gpu_library import GpuLibrary, synchronised
from qct_torch.operators.matrix.astra_matrix import astra_product, astra_projector


class AstraCuda(GpuLibrary):
    name = "astra"

    def _project(self, images: Tensor) -> Tensor:
        return self._run(images, transposed=False)

    def _backproject(self, sinograms: Tensor) -> Tensor:
        return self._run(self._slanted(sinograms), transposed=True)

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        rays = self.detector.rays
        with astra_projector(rays, "cuda", GPUindex=values.get_device()) as projector:
            return astra_product(projector, rays, values, transposed, synchronised(values.device))


class Astra(Backend):
    """Follows the tensor's device. The CUDA half checks itself when it first meets a GPU."""

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        super().__init__(geometry, kernel)
        self.cpu = AstraCpu(geometry, kernel)
        self.cuda = AstraCuda(geometry, kernel)

    def forward(self, images: Tensor) -> Tensor:
        return (self.cpu if images.is_cpu else self.cuda).forward(images)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return (self.cpu if sinograms.is_cpu else self.cuda).adjoint(sinograms)

    def curvature(self, weights: Tensor) -> Tensor:
        return self.cpu.curvature(weights)

    def bytes_to_build(self, device: torch.device) -> float:
        return 0

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        other = super().with_geometry(geometry, kernel)
        other.cuda = self.cuda.with_geometry(geometry, kernel)
        return other
