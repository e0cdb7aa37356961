"""The default back end: the system matrix in the form that is fastest on each device."""

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.backend import Backend
from qct_torch.operators.matrix import tiles
from qct_torch.operators.matrix.sparse_matrix import SparseMatrix
from qct_torch.operators.matrix.tiled_matrix import TiledMatrix


class StoredMatrix(Backend):
    """Tiles for CPU tensors, and sparse tensors on any other device."""

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        super().__init__(geometry, kernel)
        self.tiled = TiledMatrix(geometry, kernel)
        self.sparse = SparseMatrix(geometry, kernel)

    def forward(self, images: Tensor) -> Tensor:
        return (self.tiled if images.is_cpu else self.sparse).forward(images)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return (self.tiled if sinograms.is_cpu else self.sparse).adjoint(sinograms)

    def curvature(self, weights: Tensor) -> Tensor:
        if weights.is_cpu:
            return self.tiled.adjoint(weights, squared=True)
        return self.sparse.curvature(weights)

    def bytes_to_build(self, device: torch.device) -> float:
        if device.type == "cpu":
            return self.tiled.bytes_to_build
        return self.sparse.bytes_to_build(device)

    def require_memory(self) -> None:
        tiles.require_memory(self.geometry, self.kernel)
