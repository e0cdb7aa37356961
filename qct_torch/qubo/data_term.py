"""The weighted least-squares misfit between an image's projections and the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qct_torch.kernels import blockwise as blocks
from qct_torch.kernels.blockwise import blockwise
from qct_torch.kernels.lanes import empty
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import folded, own_axes, sums, total, total_of

_UNIT_IMAGE_PIXELS = 2**21


@dataclass(frozen=True)
class DataTerm:
    """Σᵢ weights[i] * residual[i]², with weights shaped like a batch of sinograms."""

    projector: Projector
    weights: Tensor

    def misfit(self, residual: Tensor) -> Tensor:
        if residual.ndim > self.weights.ndim:  # several reads
            return (self.weights * residual.square()).sum(
                own_axes(self.weights), dtype=torch.float64
            )
        return blockwise(lambda own, weights: sums(weights * own.square()), residual, self.weights)

    def pull(self, residual: Tensor) -> Tensor:
        """Minus half the misfit's gradient."""
        return self.projector.backproject(blockwise(torch.mul, residual, self.weights))

    @cached_property
    def curvature(self) -> Tensor:
        """The diagonal of AᵀWA, as images."""
        return self.projector.curvature(self.weights)

    def active(self, running: Tensor | None) -> Tensor | None:
        """The places of the slices that are `running`, if it saves work to leave out the others.

        In the CPU's kernels an idle lane costs as much as a used one.
        """
        if running is None or len(running) == 1 or (running.is_cpu and self.projector.is_tiled):
            return None
        places = running.nonzero().flatten()
        return places if len(places) < len(running) else None

    def mapped(self, function: Callable[[Tensor], Tensor], projector: Any = None) -> "DataTerm":
        """The term for some of the slices or in another shape, with the curvature that it has."""
        term = DataTerm(projector or self.projector, function(self.weights))
        if "curvature" in vars(self):
            vars(term)["curvature"] = function(self.curvature)
        return term

    @cached_property
    def folded(self) -> "DataTerm":
        self.curvature  # noqa: B018 - so that the two share it
        return self.mapped(folded, self.projector.folded)

    @property
    def as_tiled(self) -> "DataTerm":
        """The same term on a projector whose columns the annealer can walk."""
        return self if self.projector.is_tiled else self._on_native

    @cached_property
    def _on_native(self) -> "DataTerm":
        return DataTerm(self.projector.on_tiled(), self.weights)

    @cached_property
    def upright(self) -> tuple[Tensor, Tensor]:
        """Of a folded volume: its weights on the upright detector, and AᵀWA between near slices."""
        backend: Any = self.projector.tiled
        weights = backend.detector.spread(self.weights.detach().cpu(), power=2)
        shape = (len(weights), backend.bands, *self.projector.image_shape)
        # They only guide the moves.
        kind = torch.bfloat16 if math.prod(shape[2:]) >= blocks.LARGE_VOLUME else torch.float32
        bands = empty(weights.new_empty(0, dtype=kind), shape)
        for gap in range(backend.bands):
            bands[:, gap] = backend.backprojected(weights, gap + 1)
        return weights, bands

    def forget(self, *names: str) -> None:
        """Free what is cached under these names. It is found again when it is needed."""
        for name in names:
            vars(self).pop(name, None)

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


def unit_mean(weights: Tensor) -> Tensor:
    """Ray weights scaled so that those above 0 average 1."""
    return weights / (total(weights) / total_of(torch.sign, weights.detach()))


def on_slices(product: Callable[[Tensor], Tensor], batch: Tensor, places: Tensor | None) -> Tensor:
    """The product of the slices at `places`, and 0 for the others."""
    if places is None:
        return product(batch)
    part = product(batch[places])
    return part.new_zeros(len(batch), *part.shape[1:]).index_copy_(0, places, part)
