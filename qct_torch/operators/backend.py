"""What a projector asks of its back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from qct_torch.geometry import Geometry

T = TypeVar("T")


class Backend(ABC):
    """Products on (slices, ...) tensors of any strides, on their device and without gradients."""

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

    @abstractmethod
    def curvature(self, weights: Tensor) -> Tensor:
        """The diagonal of Aᵀ diag(weights) A."""

    def bytes_to_build(self, device: torch.device) -> float:
        """Host memory that the first product on `device` will take."""
        return 0

    def require_memory(self) -> None:  # noqa: B027
        """Refuse a geometry whose matrix cannot fit, if one is stored."""

    def verify(self) -> None:  # noqa: B027
        """Refuse to work without a package or a GPU, or with wrong results."""

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        return type(self)(geometry, kernel)

    def _once(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def __getstate__(self) -> dict[str, Any]:
        # Handles and sparse tensors do not survive a copy, so the copy builds its own.
        return {**vars(self), "_built": {}}
