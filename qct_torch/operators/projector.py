"""The projection operator as a batched, differentiable torch module."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch.checks import one_of
from qct_torch.geometry import Geometry, known
from qct_torch.operators.backend import Backend
from qct_torch.operators.by_device import Astra, Automatic, ByDevice, StoredMatrix
from qct_torch.operators.external.tomosipo_backend import Tomosipo
from qct_torch.operators.external.torch_radon_backend import TorchRadon
from qct_torch.operators.matrix.astra_matrix import KERNELS
from qct_torch.operators.matrix.sparse_matrix import SparseMatrix
from qct_torch.operators.matrix.tiled_matrix import TiledMatrix
from qct_torch.operators.native import Native
from qct_torch.operators.tensors import IMAGE_AXES, SINOGRAM_AXES, shaped
from qct_torch.operators.tiled import Tiled

BACKENDS: dict[str, type[Backend]] = {
    "auto": Automatic,
    "native": Native,
    "matrix": StoredMatrix,
    "sparse": SparseMatrix,
    "astra": Astra,
    "tomosipo": Tomosipo,
    "torch_radon": TorchRadon,
}


class Projector(nn.Module):
    """ASTRA's system matrix A: `A(x)` projects and `A.adjoint(y)` is its transpose.

    Images are (..., rows, cols) and sinograms (..., views, bins), in float32 or float64. Both
    directions can be differentiated to any order.

    Args:
        geometry: A `FanBeam` or `ParallelBeam`.
        kernel: "line" for the length of each ray in each pixel, or "strip" for the mean length
            over the width of a bin.
        backend: "auto" chooses by the size and the device. "native" computes the entries as it
            goes, on the CPU. "matrix" and "sparse" store ASTRA's on first use. All these have an
            exact adjoint; that of "astra", "tomosipo" and "torch_radon" on a GPU is approximate.
    """

    def __init__(self, geometry: Geometry, kernel: str = "line", backend: str = "auto") -> None:
        super().__init__()
        self.geometry = known(geometry)
        self.kernel = one_of("kernel", kernel, KERNELS)
        self.backend = one_of("backend", backend, BACKENDS)
        self._products = BACKENDS[backend](geometry, kernel)
        self._products.verify()

    def forward(self, image: Tensor) -> Tensor:
        image = shaped("image", image, self.geometry.shape, IMAGE_AXES)
        return _Product.apply(image, self, False)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        sinogram = shaped("sinogram", sinogram, self.geometry.sinogram_shape, SINOGRAM_AXES)
        return _Product.apply(sinogram, self, True)

    def project(self, images: Tensor) -> Tensor:
        """A x for inner loops: (slices, rows, cols), unchecked, no gradient, any strides."""
        return self._products.forward(images)

    def backproject(self, sinograms: Tensor) -> Tensor:
        """Aᵀ y for inner loops, like `project`."""
        return self._products.adjoint(sinograms)

    def curvature(self, weights: Tensor) -> Tensor:
        """The diagonal of Aᵀ diag(weights) A as images, without a gradient."""
        weights = shaped("weights", weights, self.geometry.sinogram_shape, SINOGRAM_AXES)
        shape = (*weights.shape[:-2], *self.geometry.shape)
        if not weights.numel():
            return weights.new_empty(shape)
        return self._products.curvature(weights.reshape(-1, *weights.shape[-2:])).reshape(shape)

    def bytes_to_build(self, device: torch.device | str) -> float:
        """Host memory that the first product on `device` will take; 0 once it is built."""
        return self._products.bytes_to_build(torch.device(device))

    def with_geometry(self, geometry: Geometry, kernel: str | None = None) -> "Projector":
        """A projector for another geometry on the same back end."""
        other = Projector(geometry, self.kernel if kernel is None else kernel)
        other.backend = self.backend
        other._products = self._products.with_geometry(geometry, other.kernel)
        return other

    @cached_property
    def single_views(self) -> tuple["Projector", ...]:
        """One projector for each view."""
        self._products.require_memory()  # each view would fit, and together they might not
        geometries = (self.geometry.with_views([view]) for view in range(self.geometry.views))
        return tuple(map(self.with_geometry, geometries))

    @property
    def is_tiled(self) -> bool:
        """Whether our own kernels do its products on the CPU."""
        return isinstance(self._on_cpu, Tiled)

    @cached_property
    def tiled(self) -> Tiled:
        """The back end whose columns solvers read: this one's, or else the native one."""
        own = self._on_cpu
        return own if isinstance(own, Tiled) else Native(self.geometry, self.kernel)

    @property
    def as_matrix(self) -> "Projector":
        """This projector on ASTRA's stored matrix."""
        return self if isinstance(self._on_cpu, TiledMatrix) else self._twin

    @property
    def matrix(self) -> TiledMatrix:
        """ASTRA's matrix, stored."""
        own = self._on_cpu
        return own if isinstance(own, TiledMatrix) else self._twin.matrix

    @property
    def _on_cpu(self) -> Backend:
        return self._products.cpu if isinstance(self._products, ByDevice) else self._products

    @cached_property
    def _twin(self) -> "Projector":
        return Projector(self.geometry, self.kernel, "matrix")

    def extra_repr(self) -> str:
        return f"{self.geometry!r}, kernel={self.kernel!r}, backend={self.backend!r}"


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, projector: Projector, transposed: bool) -> Tensor:
        context.projector, context.transposed = projector, transposed
        geometry = projector.geometry
        shape = geometry.shape if transposed else geometry.sinogram_shape
        result = values.new_empty(*values.shape[:-2], *shape)
        if result.numel():
            product = projector.backproject if transposed else projector.project
            result.view(-1, *shape).copy_(product(values.reshape(-1, *values.shape[-2:])))
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, context.projector, not context.transposed), None, None
