"""The projection operator as a batched, differentiable torch module."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch.checks import one_of
from qct_torch.geometry import Geometry
from qct_torch.operators.astra_matrix import KERNELS
from qct_torch.operators.tensors import IMAGE_AXES, SINOGRAM_AXES, shaped
from qct_torch.operators.tiled_matrix import TiledMatrix


class Projector(nn.Module):
    """ASTRA's system matrix A: `A(x)` projects and `A.adjoint(y)` is its exact transpose.

    Images are (..., rows, cols) and sinograms (..., views, bins), in float32 or float64. Both
    directions can be differentiated to any order. The matrix is built on first use and kept.

    Args:
        geometry: A `FanBeam` or `ParallelBeam`.
        kernel: "line" for the length of each ray in each pixel, or "strip" for the mean length
            over the width of a bin.
    """

    def __init__(self, geometry: Geometry, kernel: str = "line") -> None:
        super().__init__()
        if not isinstance(geometry, Geometry) or type(geometry) is Geometry:
            raise ValueError(f"geometry must be a FanBeam or ParallelBeam, got {geometry!r}")
        self.geometry = geometry
        self.kernel = one_of("kernel", kernel, KERNELS)
        self.matrix = TiledMatrix(geometry, kernel)

    def forward(self, image: Tensor) -> Tensor:
        image = shaped("image", image, self.geometry.shape, IMAGE_AXES)
        return _Product.apply(image, self, False)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        sinogram = shaped("sinogram", sinogram, self.geometry.sinogram_shape, SINOGRAM_AXES)
        return _Product.apply(sinogram, self, True)

    def project(self, images: Tensor) -> Tensor:
        """A x for inner loops: (slices, rows, cols), unchecked, no gradient, any strides."""
        return self.matrix.forward(images)

    def backproject(self, sinograms: Tensor) -> Tensor:
        """Aᵀ y for inner loops, like `project`."""
        return self.matrix.adjoint(sinograms)

    @cached_property
    def single_views(self) -> tuple["Projector", ...]:
        """One projector for each view."""
        geometries = (self.geometry.with_views([view]) for view in range(self.geometry.views))
        return tuple(Projector(geometry, self.kernel) for geometry in geometries)

    def extra_repr(self) -> str:
        return f"{self.geometry!r}, kernel={self.kernel!r}"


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
