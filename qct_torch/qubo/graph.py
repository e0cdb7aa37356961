"""The quadratic prior: a weighted graph on the pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Offsets = tuple[tuple[int, int], ...]
FOUR_NEIGHBOURS: Offsets = ((0, 1), (1, 0))


def edge_ends(offsets: Offsets, shape: Any) -> Iterator[tuple[Any, Any]]:
    """For each offset, the index of the pixels that have such a neighbour, and of those."""
    rows, cols = shape[-2:]
    for down, right in offsets:
        height, width = max(0, rows - down), max(0, cols - abs(right))
        near, far = max(0, -right), max(0, right)
        yield (
            (..., slice(0, height), slice(near, near + width)),
            (..., slice(down, down + height), slice(far, far + width)),
        )


@dataclass(frozen=True)
class Graph:
    """Σ weights[e, p] * (x[p] - x[p + offsets[e]])².

    Attributes:
        offsets: (down, right) steps, with down ≥ 0, so that each edge is listed once.
        weights: (slices, offsets, rows, cols), zero where an edge would leave the image.
    """

    offsets: Offsets
    weights: Tensor

    def penalty(self, image: Tensor) -> Tensor:
        """(..., slices, rows, cols) to (..., slices), in float64."""
        total = image.new_zeros(image.shape[:-2], dtype=torch.float64)
        for weight, here, there in self._edges():
            terms = weight * (image[here] - image[there]).square()
            total = total + terms.sum((-2, -1), dtype=torch.float64)
        return total

    def pull(self, image: Tensor) -> Tensor:
        """Minus half the penalty's gradient."""
        total = torch.zeros_like(image)
        for weight, here, there in self._edges():
            force = weight * (image[there] - image[here])
            total[here] += force
            total[there] -= force
        return total

    def curvature(self) -> Tensor:
        """The sum of the weights at each pixel."""
        total = self.weights.sum(1)
        for weight, _, there in self._edges():
            total[there] += weight
        return total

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
