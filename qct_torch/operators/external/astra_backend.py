"""ASTRA's CUDA projectors."""

import numpy as np
from torch import Tensor

from qct_torch.operators.external.gpu_cone import GpuCone, cone_vectors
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


class AstraCone(GpuCone):
    name = "astra"

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        import astra

        rays = self.detector.rays
        (slices, rows, cols), (height, _, bins) = rays.shape, rays.sinogram_shape
        scan = astra.create_proj_geom("cone_vec", height, bins, np.hstack([*cone_vectors(rays)]))
        volume = astra.create_vol_geom(rows, cols, slices)
        projector = astra.create_projector(
            "cuda3d", scan, volume, {"GPUindex": values.get_device()}
        )
        try:
            return astra_product(projector, rays, values, transposed, synchronised(values.device))
        finally:
            astra.projector3d.delete(projector)
