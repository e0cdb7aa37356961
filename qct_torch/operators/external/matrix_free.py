"""What the back ends that store no matrix share: units, types, rebinning and the curvature."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from qct_torch.operators.backend import Backend
from qct_torch.operators.matrix.sparse_matrix import SparsePair, sparse_pair, times
from qct_torch.operators.native import Native
from qct_torch.operators.rebinning import Rebinning


class MatrixFree(Backend):
    """A library that projects contiguous float32 tensors, with the pixel as unit of length."""

    @abstractmethod
    def _rebinning(self) -> Rebinning:
        """The detector that the library is given."""

    @abstractmethod
    def _project(self, images: Tensor) -> Tensor:
        """The library's projection onto that detector."""

    @abstractmethod
    def _backproject(self, sinograms: Tensor) -> Tensor:
        """Its backprojection."""

    @cached_property
    def detector(self) -> Rebinning:
        return self._rebinning()

    def forward(self, images: Tensor) -> Tensor:
        sinograms = self._project(images.detach().float().contiguous())
        if pooling := self._pooling(sinograms.device):
            sinograms = times(pooling.matrix, sinograms)
        return sinograms.to(images.dtype) * self.geometry.pixel_size

    def adjoint(self, sinograms: Tensor) -> Tensor:
        rays = sinograms.detach().float()
        if pooling := self._pooling(rays.device):
            rays = times(pooling.transpose, rays)
        return self._backproject(rays.contiguous()).to(sinograms.dtype) * self.geometry.pixel_size

    def curvature(self, weights: Tensor) -> Tensor:
        return Native(self.geometry, self.kernel).curvature(weights)

    def _pooling(self, device: torch.device) -> SparsePair | None:
        if (pooling := self.detector.pooling) is None:
            return None
        return self._once(("pooling", device), lambda: sparse_pair(pooling, device, torch.float32))
