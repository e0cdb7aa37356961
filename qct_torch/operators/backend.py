"""What a projector asks of its back end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.geometry import Geometry

T = TypeVar("T")

_PROBES, _WINDOW = 32, 9  # and the side of the box of pixels that are averaged
_FADE = 0.25  # of the side
_UNCANCELLED = 2  # a column's sum over its norm
_MATCHED = 1e-3  # in the dot-product test: above rounding, and below any CUDA library's mismatch


def dot_test(images: Tensor, rays: Tensor, back: Tensor) -> Tensor:
    """<x, adjoint(A x)> over |A x|² for each image, which is 1 for the true transpose."""
    return (images * back).flatten(1).sum(1) / rays.square().flatten(1).sum(1)


class Backend(ABC):
    """Products on (slices, ...) tensors of any strides, on their device and without gradients.

    Attributes:
        is_transform: A product takes as long for a few views as for all, and a batch as long as
            its slices one by one.
    """

    is_transform: ClassVar[bool] = False

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        self.geometry = geometry
        self.kernel = kernel
        self._built: dict[Hashable, Any] = {}

    @abstractmethod
    def forward(self, images: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, sinograms: Tensor) -> Tensor:
        """Aᵀ y."""

    @property
    def on_cpu(self) -> "Backend":
        """The back end that takes tensors on the CPU."""
        return self

    @property
    def innermost(self) -> "Backend":
        """The one that does the work there, if this one only hands it on."""
        return self if self.on_cpu is self else self.on_cpu.innermost

    def curvature(self, weights: Tensor) -> Tensor:
        """The diagonal of Aᵀ diag(weights) A. From products alone it is an estimate."""
        plain, seen = self._once(("diagonal", weights.device), lambda: self._probed(weights))
        # Where a pixel's entries do not cancel, they average the weights of its rays.
        mean = weights.mean(tuple(range(1, weights.ndim)), keepdim=True)
        own = (self.adjoint(weights) / seen).clamp_(min=0)
        return (plain * own.where(seen > _UNCANCELLED * plain.sqrt(), mean)).to(weights)

    def spectrum(self, like: Tensor) -> Tensor:
        """That of AᵀA in a slice over its diagonal, from the response to the middle pixel."""

        def measured() -> Tensor:
            shape = self.geometry.shape
            point = like.new_zeros(1, *shape)
            point[0, *(side // 2 for side in shape)] = 1
            response = self.adjoint(self.forward(point)).reshape(-1, *shape[-2:]).sum(0)
            down, right = (like.new_tensor(range(side)) - side // 2 for side in shape[-2:])
            # Far from the middle the response differs from pixel to pixel, so it is faded out.
            fade = (torch.hypot(down[:, None], right) / (-_FADE * max(shape[-2:]))).exp()
            response = (fade * response / response.max()).nan_to_num(0)
            return torch.fft.rfft2(torch.fft.ifftshift(response)).real.clamp(min=0)

        return self._once(("spectrum", like.device, like.dtype), measured)

    def norm(self, like: Tensor) -> float:
        """By Lanczos' method, which is quick where the largest singular values lie close too."""

        def normal(vector: np.ndarray) -> np.ndarray:
            image = torch.from_numpy(vector).to(like).view(1, *self.geometry.shape)
            return self.adjoint(self.forward(image)).flatten().double().numpy(force=True)

        def largest() -> float:
            from scipy.sparse.linalg import LinearOperator, eigsh

            start = 1 + np.random.default_rng(0).random(math.prod(self.geometry.shape))
            if len(start) == 1 or not (unit := np.abs(normal(start)).max()):
                return float(np.sqrt(normal(start)[0] / start[0]))
            scaled = LinearOperator((len(start),) * 2, lambda at: normal(at) / unit, dtype=float)
            (value,), _ = eigsh(scaled, 1, v0=start, ncv=min(len(start), 8), tol=1e-4)
            return math.sqrt(unit * value)

        return self._once("norm", largest)

    def is_matched(self, like: Tensor) -> bool:
        """Whether `adjoint` is the transpose even for white noise. A CUDA library's is not."""

        def mismatch() -> Tensor:
            noise = np.random.default_rng(0).standard_normal((1, *self.geometry.shape), np.float32)
            rays = self.forward(image := torch.from_numpy(noise).to(like))
            return dot_test(image, rays, self.adjoint(rays)) - 1

        return self._once(("matched", like.device), lambda: not mismatch().abs() > _MATCHED)

    def bytes_to_build(self, device: torch.device) -> float:
        """Host memory that the first product on `device` will take."""
        return 0

    def require_memory(self) -> None:  # noqa: B027
        """Refuse a geometry whose matrix cannot fit, if one is stored."""

    def verify(self) -> None:  # noqa: B027
        """Refuse to work without a package or a GPU, or with wrong results."""

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        return type(self)(geometry, kernel)

    def _probed(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal of AᵀA, and Aᵀ·1. Random signs backproject to a variance of the former."""
        count, random = _PROBES // min(8, self.geometry.slices), np.random.default_rng(0)
        signs = 2 * random.integers(2, size=(count, *like.shape[1:]), dtype=np.int8) - 1
        squares = self.adjoint(torch.from_numpy(signs).to(like)).square_().mean(0, keepdim=True)
        smooth = torch.cat([squares, squares.sign()])
        for axis in range(1, smooth.ndim):
            lines = functional.pad(smooth.movedim(axis, -1), (_WINDOW // 2,) * 2)
            smooth = lines.unfold(-1, _WINDOW, 1).sum(-1).movedim(-1, axis)
        plain = torch.where(squares > 0, smooth[:1] / smooth[1:], 0)
        return plain, self.adjoint(torch.ones_like(like[:1]))

    def _once(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def __getstate__(self) -> dict[str, Any]:
        # Handles and sparse tensors do not survive a copy, so the copy builds its own.
        return {**vars(self), "_built": {}}
