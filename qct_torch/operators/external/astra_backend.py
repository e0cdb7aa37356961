"""ASTRA's CUDA projectors."""

from torch import Tensor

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
