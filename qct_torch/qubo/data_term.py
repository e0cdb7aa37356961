"""The weighted least-squares misfit between an image's projections and the data."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qct_torch.operators.projector import Projector

_UNIT_IMAGE_PIXELS = 2**21


@dataclass(frozen=True)
class DataTerm:
    """Σᵢ weights[i] * residual[i]², with weights of shape (slices, views, bins)."""

    projector: Projector
    weights: Tensor

    def misfit(self, residual: Tensor) -> Tensor:
        return (self.weights * residual.square()).sum((-2, -1), dtype=torch.float64)

    def pull(self, residual: Tensor) -> Tensor:
        """Minus half the misfit's gradient."""
        return self.projector.backproject(self.weights * residual)

    @cached_property
    def curvature(self) -> Tensor:
        """The diagonal of AᵀWA, as images."""
        return self.projector.curvature(self.weights)

    @property
    def as_tiled(self) -> "DataTerm":
        """The same term on a projector whose columns the annealer can walk."""
        return self if self.projector.is_tiled else self._on_native

    @cached_property
    def _on_native(self) -> "DataTerm":
        return DataTerm(self.projector.on_tiled(), self.weights)

    @cached_property
    def upright(self) -> tuple[Tensor, Tensor]:
        """For a volume: the weights on the upright detector, and AᵀWA between nearby slices."""
        backend: Any = self.projector.tiled
        weights = backend.detector.spread(self.weights.detach().cpu(), power=2)
        bands = [backend.backprojected(weights, gap + 1) for gap in range(backend.bands)]
        return weights, torch.stack(bands, 1) if bands else weights[:, :0]

    def couplings(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entries of AᵀWA between two lists of pixels: (slices, rows, columns), float64."""
        shape = self.projector.image_shape
        weights = self.weights[:1] if (self.weights == self.weights[:1]).all() else self.weights
        block = weights.new_empty(len(weights), len(rows), len(columns), dtype=torch.float64)
        count = max(1, _UNIT_IMAGE_PIXELS // math.prod(shape))
        for first in range(0, len(rows), count):
            part = rows[first : first + count]
            units = block.new_zeros(len(part), math.prod(shape)).scatter_(1, part[:, None], 1)
            rays = self.projector.project(units.unflatten(1, shape))
            for target, weight in zip(block, weights, strict=True):
                products = self.projector.backproject(rays * weight)
                target[first : first + count] = products.flatten(1)[:, columns]
        return block.expand(len(self.weights), -1, -1)
