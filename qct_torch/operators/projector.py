"""The projection operator as a batched, differentiable torch module."""

import math
import secrets
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from qct_torch.checks import one_of
from qct_torch.geometry import Geometry, SliceStack, known
from qct_torch.operators.autograd import PROJECTORS, product
from qct_torch.operators.backend import Backend
from qct_torch.operators.by_device import (
    Astra,
    Automatic,
    AutomaticCone,
    AutomaticOrbit,
    StoredMatrix,
)
from qct_torch.operators.external.astra_backend import AstraCone
from qct_torch.operators.external.astra_vectors import AstraVectors
from qct_torch.operators.external.tomosipo_backend import Tomosipo, TomosipoCone
from qct_torch.operators.external.torch_radon_backend import TorchRadon
from qct_torch.operators.fourier import Fourier
from qct_torch.operators.matrix.astra_matrix import KERNELS
from qct_torch.operators.matrix.sparse_matrix import SparseMatrix
from qct_torch.operators.matrix.tiles import TiledMatrix
from qct_torch.operators.native import Native
from qct_torch.operators.response import Response
from qct_torch.operators.tensors import (
    IMAGE_AXES,
    SINOGRAM_AXES,
    folded,
    in_true_shape,
    shaped,
    unfolded,
)
from qct_torch.operators.tiled import Tiled
from qct_torch.operators.traced import Traced
from qct_torch.operators.volumes import NativeVolume, SliceBySlice
from qct_torch.orbits import VectorBeam

BACKENDS: dict[str, type[Backend]] = {
    "auto": Automatic,
    "native": Native,
    "fourier": Fourier,
    "matrix": StoredMatrix,
    "sparse": SparseMatrix,
    "astra": Astra,
    "tomosipo": Tomosipo,
    "torch_radon": TorchRadon,
}
CONE_BACKENDS: dict[str, type[Backend]] = {
    "auto": AutomaticCone,
    "native": NativeVolume,
    "astra": AstraCone,
    "tomosipo": TomosipoCone,
}
ORBIT_BACKENDS: dict[str, type[Backend]] = {
    "auto": AutomaticOrbit,
    "native": Traced,
    "astra": AstraVectors,
}


class Projector(nn.Module):
    """ASTRA's system matrix A: `A(x)` projects and `A.adjoint(y)` is its transpose.

    Images are (..., rows, cols) and sinograms (..., views, bins), in float32 or float64. For a
    `ConeBeam` they are (..., slices, rows, cols) and (..., detector_rows, views, bins). Both
    directions can be differentiated to any order.

    Args:
        geometry: A `ConeBeam`, `FanBeam` or `ParallelBeam`, or a `VectorBeam` for any orbit.
        kernel: "line" for the length of each ray in each pixel, or "strip" for the mean length
            over the width of a bin.
        backend: "auto" chooses by the size and the device. "native" computes the entries as it
            goes, and "fourier" takes a parallel beam's products from a non-uniform FFT, both on the
            CPU. "matrix" and "sparse" store ASTRA's on first use. All these have an exact adjoint;
            that of "astra", "tomosipo" and "torch_radon" on a GPU is approximate.
    """

    def __init__(self, geometry: Geometry, kernel: str = "line", backend: str = "auto") -> None:
        super().__init__()
        self.backend, self.is_folded = one_of("backend", backend, BACKENDS), False
        self._take(_back_end(known(geometry), one_of("kernel", kernel, KERNELS), backend))
        self._products.verify()

    @classmethod
    def on(cls, products: Backend, backend: str, is_folded: bool = False) -> "Projector":
        """A projector on a back end that exists already."""
        projector = cls.__new__(cls)
        nn.Module.__init__(projector)
        projector.backend, projector.is_folded = backend, is_folded
        projector._take(products)
        return projector

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self._shape(self.geometry.shape)

    @property
    def ray_shape(self) -> tuple[int, ...]:
        return self._shape(self.geometry.sinogram_shape)

    def forward(self, image: Tensor) -> Tensor:
        """Forward projection, as `A(image)`."""
        return product(shaped("image", image, self.image_shape, IMAGE_AXES), self, False)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """Backprojection, without a filter."""
        return product(shaped("sinogram", sinogram, self.ray_shape, SINOGRAM_AXES), self, True)

    def project(self, images: Tensor) -> Tensor:
        """A x for inner loops: one batch axis, unchecked, no gradient, any strides."""
        return self._apply_product(self._products.forward, images, self.geometry.shape)

    def backproject(self, sinograms: Tensor) -> Tensor:
        """Aᵀ y for inner loops, like `project`."""
        return self._apply_product(self._products.adjoint, sinograms, self.geometry.sinogram_shape)

    def curvature(self, weights: Tensor) -> Tensor:
        """The diagonal of Aᵀ diag(weights) A as images, without a gradient."""
        weights = shaped("weights", weights, self.ray_shape, SINOGRAM_AXES)
        shape = (*weights.shape[: -len(self.ray_shape)], *self.image_shape)
        if not weights.numel():
            return weights.new_empty(shape)
        batch, rays = weights.reshape(-1, *self.ray_shape), self.geometry.sinogram_shape
        return self._apply_product(self._products.curvature, batch, rays).reshape(shape)

    def norm(self, like: Tensor | None = None) -> float:
        """The largest singular value, from products on the device and in the type of `like`."""
        return self._products.norm(torch.ones(()) if like is None else like)

    def is_matched(self, like: Tensor) -> bool:
        """As `Backend.is_matched`. Our own kernels are, which saves two products."""
        is_own = like.is_cpu and (self.suits_annealer or self.is_transform)
        return is_own or self._products.is_matched(like)

    def spectrum(self, like: Tensor) -> Tensor:
        """That of AᵀA in a slice over its diagonal, as `rfft2` orders it."""
        return self._products.spectrum(like)

    def columns(self, pixels: np.ndarray) -> Any:
        """The matrix's columns for these pixels of a folded projector, as a SciPy CSC array."""
        if self.has_columns:
            return self.tiled.columns(pixels)
        like = getattr(self.geometry, "like", torch.ones((), device="cpu"))
        units = like.new_zeros(len(pixels), math.prod(self.image_shape))
        units[range(len(pixels)), pixels] = 1
        rays = self.project(units.unflatten(1, self.image_shape))
        return sparse.csc_array(rays.flatten(1).T.numpy(force=True))

    @property
    def folded(self) -> "Projector":
        """The projector that takes and gives volumes as `tensors.folded` ones."""
        if self.is_folded or not self.geometry.is_volume:
            return self
        return self.on(self._products, self.backend, is_folded=True)

    @property
    def unfolded(self) -> "Projector":
        return self.on(self._products, self.backend) if self.is_folded else self

    def stacked(self, slices: int) -> "Projector":
        """This scan of so many neighbouring slices, as one volume."""
        return self.on(SliceBySlice(self.geometry.stacked(slices), self._products), self.backend)

    def by_row(self, rays: Tensor) -> Tensor:
        """Rays with one line for each view and detector row: (batch, lines, bins)."""
        return in_true_shape(rays, self.geometry.sinogram_shape).flatten(1, -2)

    def bytes_to_build(self, device: torch.device | str) -> float:
        """Host memory that the first product on `device` will take; 0 once it is built."""
        return self._products.bytes_to_build(torch.device(device))

    def with_geometry(self, geometry: Geometry, kernel: str | None = None) -> "Projector":
        """A projector for another geometry on the same back end."""
        kernel = self.kernel if kernel is None else one_of("kernel", kernel, KERNELS)
        has_volume = known(geometry).is_volume or self.geometry.is_volume
        needs_own = has_volume or not (geometry.is_known and self.geometry.is_known)
        is_other = needs_own and geometry.beam != self.geometry.beam
        is_alike = (geometry.is_ideal, geometry.crop) == (
            self.geometry.is_ideal,
            self.geometry.crop,
        )
        if is_other or not is_alike:
            other = Projector(geometry, kernel, self.backend)
            return other if is_other or not self.is_folded else other.folded
        return self.on(self._products.with_geometry(geometry, kernel), self.backend, self.is_folded)

    def with_views(self, views: Any) -> "Projector":
        """The projector for the views that a slice, mask or list of indices selects."""
        products = self._products.with_geometry(self.geometry.with_views(views), self.kernel)
        return self.on(products, self.backend, self.is_folded)

    def kept_for(self, geometry: Geometry, kernel: str | None = None) -> "Projector":
        """As `with_geometry`, but every batch of a volume gets the same one, and its matrices."""
        if geometry != self.geometry and geometry not in self._kept:
            self._kept[geometry] = self.with_geometry(geometry, kernel)
        return self._kept.get(geometry, self)

    @cached_property
    def single_views(self) -> tuple["Projector", ...]:
        """One projector for each view. A Fourier transform would take as long as for all."""
        self._products.require_memory()  # each view would fit, and together they might not
        whole = self.on_tiled() if self._products.is_transform else self
        return tuple(whole.with_views([view]) for view in range(self.geometry.views))

    @property
    def has_columns(self) -> bool:
        """Whether our own kernels can walk its columns: on a circle, with an ideal detector."""
        return self.geometry.is_known and self.geometry.is_ideal

    @property
    def suits_annealer(self) -> bool:
        """Whether sweeps over its columns are quicker on the CPU than rounds of its products."""
        return isinstance(self._products.innermost, Tiled)

    @property
    def is_transform(self) -> bool:
        """As `Backend.is_transform`, on the CPU."""
        return self._products.innermost.is_transform

    @property
    def is_tiled(self) -> bool:
        """Whether our own kernels do its products on the CPU."""
        return isinstance(self._products.on_cpu, Tiled)

    @cached_property
    def tiled(self) -> Tiled:
        """The back end whose columns solvers read: this one's, or else the native one."""
        if not self.has_columns:
            raise ValueError(
                "This solver walks a Projector's columns, which needs a circular orbit and no "
                "blur. Use solver='relax'."
            )
        own = self._products.on_cpu
        native = NativeVolume if self.geometry.is_volume else Native
        return own if isinstance(own, Tiled) else native(self.geometry, self.kernel)

    def for_sweeps(self) -> "Projector":
        """With the very products whose columns a solver walks, unless a back end was chosen."""
        if self.backend != "auto" or self.suits_annealer or not self.has_columns:
            return self
        return Projector(self.geometry, self.kernel, "native")

    def on_tiled(self) -> "Projector":
        """This projector with the products of `tiled`."""
        return self.on(self.tiled, "native", self.is_folded)

    @property
    def as_matrix(self) -> "Projector":
        """This projector on ASTRA's stored matrix."""
        return self if isinstance(self._products.on_cpu, TiledMatrix) else self._twin

    @property
    def matrix(self) -> TiledMatrix:
        """ASTRA's matrix, stored."""
        if not self.has_columns or self.geometry.crop:
            raise ValueError("Only a circular orbit without blur or shifts has a stored matrix")
        own = self._products.on_cpu
        return own if isinstance(own, TiledMatrix) else self._twin.matrix

    @cached_property
    def _twin(self) -> "Projector":
        return Projector(self.geometry, self.kernel, "matrix")

    def _take(self, products: Backend) -> None:
        self._products, self.geometry, self.kernel = products, products.geometry, products.kernel
        self._kept: dict[Geometry, Projector] = {}
        self._register()

    def _register(self) -> None:
        """The number is new in every process, since compiled graphs are cached on disk."""
        self.number = secrets.randbits(62)
        PROJECTORS[self.number] = self

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        self._register()

    def _shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[1], shape[2] * shape[0]) if self.is_folded else shape

    def _apply_product(self, apply: Any, values: Tensor, shape: tuple[int, ...]) -> Tensor:
        return folded(apply(unfolded(values, shape))) if self.is_folded else apply(values)

    def extra_repr(self) -> str:
        return f"{self.geometry!r}, kernel={self.kernel!r}, backend={self.backend!r}"


def _back_end(geometry: Geometry, kernel: str, name: str) -> Backend:
    if geometry.crop and name != "fourier":  # no other knows a box off the axis
        name = "native"
    if isinstance(geometry, SliceStack):
        return SliceBySlice(geometry, _back_end(geometry.plane, kernel, name))
    if not geometry.is_ideal:
        return Response(geometry, lambda ideal: _back_end(ideal, kernel, name))
    if isinstance(geometry, VectorBeam):
        if name not in ORBIT_BACKENDS:
            valid = ", ".join(ORBIT_BACKENDS)
            raise ValueError(f"backend={name} needs a circular orbit. Valid: {valid}")
        return ORBIT_BACKENDS[name](geometry, kernel)
    if geometry.is_volume and name not in CONE_BACKENDS:
        raise ValueError(f"backend={name} has no cone beam. Valid: {', '.join(CONE_BACKENDS)}")
    return (CONE_BACKENDS if geometry.is_volume else BACKENDS)[name](geometry, kernel)
