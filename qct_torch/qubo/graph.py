"""The quadratic prior: a weighted graph on the pixels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qct_torch.kernels.stencils import Offsets, edge_ends, neighbour_sums

FOUR_NEIGHBOURS: Offsets = ((0, 1), (1, 0))


class Anchor(NamedTuple):
    """Σ weights * (x - target)²: edges from each pixel to a fixed image."""

    weights: Tensor
    target: Tensor


@dataclass(frozen=True)
class Graph:
    """Σ weights[e, p] * (x[p] - x[p + offsets[e]])², plus the anchor's sum if there is one.

    Attributes:
        offsets: (down, right) steps, with down ≥ 0, so that each edge is listed once.
        weights: (slices, offsets, rows, cols), zero where an edge would leave the image.
    """

    offsets: Offsets
    weights: Tensor
    anchor: Anchor | None = None

    def penalty(self, image: Tensor) -> Tensor:
        """(..., slices, rows, cols) to (..., slices), in float64."""
        squares = neighbour_sums(self.offsets, self.weights, image, 2)
        if self.anchor:
            squares = squares + 2 * self.anchor.weights * (image - self.anchor.target).square()
        return squares.sum((-2, -1), dtype=torch.float64) / 2

    def pull(self, image: Tensor) -> Tensor:
        """Minus half the penalty's gradient."""
        pull = neighbour_sums(self.offsets, self.weights, image, 1)
        return pull + self.anchor.weights * (self.anchor.target - image) if self.anchor else pull

    def curvature(self) -> Tensor:
        """The sum of the weights at each pixel."""
        blank = self.weights.new_zeros(*self.weights.shape[2:], len(self.weights)).movedim(-1, 0)
        degree = neighbour_sums(self.offsets, self.weights, blank, 0)
        return degree + self.anchor.weights if self.anchor else degree

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Graph":
        """The graph with `function` applied to each tensor: to pick slices or change the type."""
        anchor = Anchor(*map(function, self.anchor)) if self.anchor else None
        return Graph(self.offsets, function(self.weights), anchor)

    def edge_list(self) -> tuple[Tensor, Tensor, Tensor]:
        """Row-major indices of each edge's two pixels, and its weights as (slices, edges)."""
        rows, cols = self.weights.shape[-2:]
        index = torch.arange(rows * cols, device=self.weights.device).view(rows, cols)
        none = index.flatten()[:0]
        lists = [(none, none, self.weights.flatten(1)[:, :0])] + [
            (index[here].flatten(), index[there].flatten(), weight.flatten(1))
            for weight, here, there in self._edges()
        ]
        first, second, weights = (torch.cat(parts, -1) for parts in zip(*lists, strict=True))
        return first, second, weights

    def _edges(self) -> Iterator[tuple[Tensor, Any, Any]]:
        for index, (here, there) in enumerate(edge_ends(self.offsets, self.weights.shape)):
            yield self.weights[:, index][here], here, there


def edge_preserving(reference: Tensor, epsilon: float, offsets: Offsets) -> Graph:
    """The paper's prior: weight 1 / sqrt(difference² + ε²), from the reference image."""
    weights = reference.new_zeros(len(reference), len(offsets), *reference.shape[1:])
    for index, (here, there) in enumerate(edge_ends(offsets, reference.shape)):
        squares = (reference[here] - reference[there]).square()
        weights[:, index][here] = 1 / (squares + epsilon**2).sqrt()
    return Graph(offsets, weights)
