"""What the back ends that store no matrix share: units, types, rebinning and the curvature."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qct_torch.operators.backend import Backend
from qct_torch.operators.matrix.astra_matrix import (
    astra_product,
    astra_projector,
    centred_equivalent,
    cpu_projector_type,
    require_astra,
)
from qct_torch.operators.matrix.sparse_matrix import SparsePair, sparse_pair, times
from qct_torch.operators.native import Native
from qct_torch.operators.rebinning import Rebinning
from qct_torch.operators.volumes import NativeVolume


class MatrixFree(Backend):
    """A library that projects contiguous float32 tensors, with the pixel as unit of length."""

    @abstractmethod
    def _rebinning(self) -> Rebinning:
        """The detector that the library is given."""

    @abstractmethod
    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        """The library's projection onto that detector, or its backprojection."""

    @cached_property
    def detector(self) -> Rebinning:
        return self._rebinning()

    def forward(self, images: Tensor) -> Tensor:
        sinograms = self._run(_plain(images).contiguous(), False)
        if pooling := self._pooling(sinograms.device):
            sinograms = times(pooling.matrix, sinograms)
        return sinograms.to(images.dtype) * self.geometry.pixel_size

    def adjoint(self, sinograms: Tensor) -> Tensor:
        rays = _plain(sinograms)
        if pooling := self._pooling(rays.device):
            rays = times(pooling.transpose, rays)
        gains = self._once(("gains", rays.device), lambda: rays.new_tensor(self._ray_gains()))
        return self._run((rays * gains).contiguous(), True).to(sinograms.dtype)

    def curvature(self, weights: Tensor) -> Tensor:
        if not weights.is_cpu:
            return super().curvature(weights)
        native = NativeVolume if self.geometry.is_volume else Native
        return native(self.geometry, self.kernel).curvature(weights)

    def _ray_gains(self) -> Any:
        """They make the library's backprojection the transpose, in our unit of length."""
        return self.geometry.pixel_size

    def _pooling(self, device: torch.device) -> SparsePair | None:
        if (pooling := self.detector.pooling) is None:
            return None
        return self._once(("pooling", device), lambda: sparse_pair(pooling, device, torch.float32))


class AstraCpu(MatrixFree):
    """ASTRA's CPU projectors, which compute the matrix's entries anew in every product."""

    def _rebinning(self) -> Rebinning:
        require_astra("backend=astra")
        return centred_equivalent(self.geometry, self.kernel)

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        rays = self.detector.rays
        with astra_projector(rays, cpu_projector_type(rays, self.kernel)) as projector:
            return astra_product(projector, rays, values, transposed)


def _plain(values: Tensor) -> Tensor:
    return (values.detach() if values.requires_grad else values).float()
