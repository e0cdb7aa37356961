"""The quadratic prior: a weighted graph on the pixels."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qct_torch.kernels.stencils import (
    Offsets,
    edge_ends,
    is_fusable,
    neighbour_sums,
    neighbours,
    times_end_sums,
)
from qct_torch.operators.tensors import folded

FOUR_NEIGHBOURS: Offsets = ((0, 1), (1, 0))


class Anchor(NamedTuple):
    """Σ weights * (x - target)²: edges from each pixel to a fixed image."""

    weights: Tensor
    target: Tensor


@dataclass(frozen=True)
class Graph:
    """Σ weights[e, p] * (x[p] - x[p + offsets[e]])², plus the anchor's sum if there is one.

    Attributes:
        offsets: (down, right) steps, with down ≥ 0, so that each edge is listed once. In a
            volume a third step may lead across the slices.
        weights: (batch, offsets, *shape), zero where an edge would leave the image.
    """

    offsets: Offsets
    weights: Tensor
    anchor: Anchor | None = None

    @property
    def stored(self) -> Tensor:
        """What the kernels read for the weights."""
        return self.weights

    def with_anchor(self, anchor: Anchor | None) -> "Graph":
        graph = copy(self)
        vars(graph)["anchor"] = anchor
        return graph

    def penalty(self, image: Tensor) -> Tensor:
        """(..., batch, *shape) to (..., batch), in float64."""
        squares = self._sums(image, 2)
        if self.anchor:
            squares = squares + 2 * self.anchor.weights * (image - self.anchor.target).square()
        return squares.sum(tuple(range(2 - self.stored.ndim, 0)), dtype=torch.float64) / 2

    def pull(self, image: Tensor) -> Tensor:
        """Minus half the penalty's gradient."""
        pull = self._sums(image, 1)
        return pull + self.anchor.weights * (self.anchor.target - image) if self.anchor else pull

    def bend(self, change: Tensor) -> Tensor:
        """By how much the pull falls with a change of the image."""
        pull = self._sums(change, 1)
        return self.anchor.weights * change - pull if self.anchor else pull.neg_()

    def curvature(self) -> Tensor:
        """The sum of the weights at each pixel."""
        degree = self._sums(None, 0)
        return degree + self.anchor.weights if self.anchor else degree

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Graph":
        """The graph with `function` applied to each tensor: to pick slices or change the type."""
        anchor = Anchor(*map(function, self.anchor)) if self.anchor else None
        return Graph(self.offsets, function(self.weights), anchor)

    def folded(self) -> "Graph":
        """A volume's graph on the folded volume."""
        slices, graph = self.stored.shape[2], self.mapped(folded)
        offsets = tuple((down, right * slices + sum(z)) for down, right, *z in self.offsets)
        vars(graph)["offsets"] = offsets
        return graph

    def edge_list(self) -> tuple[Tensor, Tensor, Tensor]:
        """Row-major indices of each edge's two pixels, and its weights as (slices, edges)."""
        rows, cols = self.weights.shape[-2:]
        index = torch.arange(rows * cols, device=self.weights.device).view(rows, cols)
        none = index.flatten()[:0]
        ends = zip(self.weights.unbind(1), edge_ends(self.offsets, (rows, cols)), strict=True)
        lists = [(none, none, self.weights.flatten(1)[:, :0])] + [
            (index[here].flatten(), index[there].flatten(), weight[here].flatten(1))
            for weight, (here, there) in ends
        ]
        first, second, weights = (torch.cat(parts, -1) for parts in zip(*lists, strict=True))
        return first, second, weights

    def _sums(self, image: Tensor | None, power: int) -> Tensor:
        if image is None:
            image = self.weights.new_zeros(len(self.weights), *self.weights.shape[2:])
        return neighbour_sums(self.offsets, self.weights, image, power)


class FactoredGraph(Graph):
    """Its weights are `times_end_sums` of bytes and factors, and are formed only when read."""

    codes: Tensor
    factors: Tensor

    @classmethod
    def of(cls, offsets: Offsets, codes: Tensor, factors: Tensor) -> Graph:
        if codes.is_floating_point() or not is_fusable(codes, factors):
            return Graph(offsets, times_end_sums(offsets, codes, factors))
        graph = cls.__new__(cls)
        vars(graph).update(offsets=offsets, codes=codes, factors=factors)
        return graph

    @cached_property
    def weights(self) -> Tensor:
        return times_end_sums(self.offsets, self.codes, self.factors)

    @property
    def stored(self) -> Tensor:
        return vars(self).get("weights", self.codes)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Graph:
        if self.stored.is_floating_point() or function(self.codes[:, :0]).is_floating_point():
            return super().mapped(function)
        graph = self.of(self.offsets, function(self.codes), function(self.factors))
        return graph.with_anchor(self.anchor and Anchor(*map(function, self.anchor)))

    def _sums(self, image: Tensor | None, power: int) -> Tensor:
        if self.stored.is_floating_point():
            return super()._sums(image, power)
        image = self.factors if image is None else image
        return neighbour_sums(self.offsets, self.codes, image, power, self.factors)


def anchored(weights: Tensor, target: Tensor) -> Graph:
    """Σ weights * (x - target)², with no edges."""
    return Graph((), target.new_zeros(len(target), 0, *target.shape[1:]), Anchor(weights, target))


def edge_preserving(reference: Tensor, epsilon: float, offsets: Offsets) -> Graph:
    """The paper's prior: weight 1 / sqrt(difference² + ε²), from the reference image."""
    squares = (neighbours(offsets, reference) - reference[:, None]).square()
    inside = neighbours(offsets, torch.ones_like(reference[:1]))
    return Graph(offsets, inside / (squares + epsilon**2).sqrt())
