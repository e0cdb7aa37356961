"""Back ends that pair one for the CPU with one for other devices."""

import math
from functools import cache
from typing import ClassVar, Self

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.backend import Backend
from qct_torch.operators.external.astra_backend import AstraCone, AstraCuda
from qct_torch.operators.external.astra_vectors import AstraVectors
from qct_torch.operators.external.gpu_library import missing_gpu
from qct_torch.operators.external.matrix_free import AstraCpu
from qct_torch.operators.fourier import Fourier
from qct_torch.operators.matrix.astra_matrix import has_astra
from qct_torch.operators.matrix.sparse_matrix import SparseMatrix
from qct_torch.operators.matrix.tiles import TiledMatrix
from qct_torch.operators.native import Native
from qct_torch.operators.traced import Traced
from qct_torch.operators.volumes import NativeVolume

# In pixels × views. A matrix this small is built at once, and stays in the cache.
_SMALL = 2**17
# The image's radius over the source's distance. Near the source, ASTRA's strips go wrong.
_WIDE_FAN = 0.6
# From here on a slice is reconstructed sooner with the Fourier projector.
_FOURIER_PIXELS, _FOURIER_VIEWS, _LEAST_KEPT_VIEWS = 256**2, 256, 16


class ByDevice(Backend):
    """Follows the tensor's device."""

    halves: ClassVar[tuple[type[Backend], type[Backend]]]

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        super().__init__(geometry, kernel)
        self.cpu, self.other = (half(geometry, kernel) for half in self._halves())

    @property
    def on_cpu(self) -> Backend:
        return self.cpu

    def forward(self, images: Tensor) -> Tensor:
        return self._on(images.device).forward(images)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self._on(sinograms.device).adjoint(sinograms)

    def curvature(self, weights: Tensor) -> Tensor:
        return self._on(weights.device).curvature(weights)

    def bytes_to_build(self, device: torch.device) -> float:
        return self._on(device).bytes_to_build(device)

    def require_memory(self) -> None:
        self.cpu.require_memory()

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        other = super().with_geometry(geometry, kernel)
        if _size(geometry) <= _size(self.geometry):  # or many small parts would store it all
            other.cpu = self.cpu.with_geometry(geometry, kernel)
        if _size(geometry) <= _size(self.geometry) or type(other.other) is type(self.other):
            other.other = self.other.with_geometry(geometry, kernel)
        return other

    def _halves(self) -> tuple[type[Backend], type[Backend]]:
        return self.halves

    def _on(self, device: torch.device) -> Backend:
        return self.cpu if device.type == "cpu" else self.other


class StoredMatrix(ByDevice):
    halves = (TiledMatrix, SparseMatrix)


class Astra(ByDevice):
    """The CUDA half checks itself when it first meets a GPU."""

    halves = (AstraCpu, AstraCuda)


class Automatic(ByDevice):
    """It chooses by the geometry alone, so that no result depends on the free memory."""

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        # A transform takes as long for a few views as for many, and suits no other grid as well.
        is_alike = (geometry.beam, geometry.shape) == (self.geometry.beam, self.geometry.shape)
        if self.cpu.is_transform and not (is_alike and geometry.views >= _LEAST_KEPT_VIEWS):
            return type(self)(geometry, kernel)
        return super().with_geometry(geometry, kernel)

    def _halves(self) -> tuple[type[Backend], type[Backend]]:
        size = _size(self.geometry)
        is_narrow = self.geometry.radius * self.geometry.convergence < _WIDE_FAN
        on_cpu = TiledMatrix if size <= _SMALL and is_narrow and has_astra() else Native
        return (
            Fourier if suits_fourier(self.geometry) else on_cpu,
            SparseMatrix if size <= _SMALL or lacks_astra_cuda() else AstraCuda,
        )


class AutomaticCone(ByDevice):
    halves = (NativeVolume, AstraCone)


class AutomaticOrbit(ByDevice):
    def _halves(self) -> tuple[type[Backend], type[Backend]]:
        is_flat = getattr(self.geometry, "detector", "") == "flat"
        return Traced, AstraVectors if is_flat and not lacks_astra_cuda() else Traced


def suits_fourier(geometry: Geometry) -> bool:
    is_large = math.prod(geometry.shape) >= _FOURIER_PIXELS and geometry.views >= _FOURIER_VIEWS
    return (
        is_large
        and geometry.is_known
        and not geometry.convergence
        and 0.7 < geometry.bin_size / geometry.pixel_size < 1.5
    )


@cache
def lacks_astra_cuda() -> bool:
    """Whether there is a GPU that ASTRA cannot use, such as AMD's."""
    return torch.cuda.is_available() and missing_gpu(for_astra=True) is not None


def _size(geometry: Geometry) -> int:
    return math.prod(geometry.shape) * geometry.views
