"""ASTRA's CPU projectors, which compute the matrix's entries anew in every product."""

from torch import Tensor

from qct_torch.operators.external.matrix_free import MatrixFree
from qct_torch.operators.matrix.astra_matrix import (
    astra_product,
    astra_projector,
    centred_equivalent,
    cpu_projector_type,
)
from qct_torch.operators.rebinning import Rebinning


class AstraCpu(MatrixFree):
    def _rebinning(self) -> Rebinning:
        return centred_equivalent(self.geometry, self.kernel)

    def _project(self, images: Tensor) -> Tensor:
        return self._run(images, transposed=False)

    def _backproject(self, sinograms: Tensor) -> Tensor:
        return self._run(sinograms, transposed=True)

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        rays = self.detector.rays
        with astra_projector(rays, cpu_projector_type(rays, self.kernel)) as projector:
            return astra_product(projector, rays, values, transposed)
