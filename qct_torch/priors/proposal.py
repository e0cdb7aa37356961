"""The quadratic prior that a network proposes for an image."""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from qct_torch.kernels.lanes import slices_last
from qct_torch.kernels.stencils import neighbours
from qct_torch.operators.tensors import per_slice
from qct_torch.priors.base import Look, Prior
from qct_torch.priors.network import OFFSETS, LearnedPrior, Prediction
from qct_torch.qubo.graph import Anchor, Graph

# The network sees so many pixels a side at a time, and a rim that holds most of its reach.
_TILE, _RIM = 640, 64


class Proposal(Prior):
    """`predicted` may carry gradients; the rounds get a copy without them.

    Attributes:
        spread: The standard deviation of the error, if the network predicts one.
    """

    spread: Tensor | None = None

    def __init__(self, predicted: Graph, scale: Tensor) -> None:
        self.predicted, self.scale = predicted, scale
        self.fixed = predicted.mapped(lambda t: slices_last(t.detach(), 1 + t.ndim - scale.ndim))

    def summary(self, image: Tensor) -> Tensor:
        return per_slice(self.fixed.penalty(image), image)

    def graph(self, at: Look) -> Graph:
        return self.fixed

    def penalty(self, at: Look) -> Tensor:
        return at.summary.flatten()

    def limit(self, at: Look) -> tuple[Graph, Tensor]:
        return self.predicted, self.scale


def predicted_graph(prior: LearnedPrior, inputs: Tensor, guide: Tensor, grey: Tensor) -> Graph:
    prediction = predicted(prior, inputs)
    return graph_around(guide + grey * prediction.correction, prediction)


def graph_around(target: Tensor, prediction: Prediction) -> Graph:
    """Σ hold * d² + Σ edges * (d - neighbour's d)², where d is the image less the target."""
    hold = prediction.hold
    graph = Graph(OFFSETS, prediction.edges * neighbours(OFFSETS, torch.ones_like(hold[:1])))
    return Graph(OFFSETS, graph.weights, Anchor(hold, target - graph.pull(target) / hold))


def predicted(prior: LearnedPrior, inputs: Tensor) -> Prediction:
    """For images or volumes of any size, in bounded memory. Inputs are the second axis."""
    if inputs.ndim == 4 and (torch.is_grad_enabled() or len(inputs) == 1):
        return _tiled(prior, inputs)
    # Alone, a slice rounds as it would in any batch.
    planes = inputs.movedim(1, -3)
    parts = [_tiled(prior, plane[None]) for plane in planes.flatten(0, -4)]
    layers = (torch.cat(own) for own in zip(*parts, strict=True) if own[0] is not None)
    correction, hold, edges, *spread = (layer.unflatten(0, planes.shape[:-3]) for layer in layers)
    return Prediction(correction, hold, edges.movedim(-3, 1), *spread)


def _tiled(prior: LearnedPrior, inputs: Tensor) -> Prediction:
    rows, cols = inputs.shape[-2:]
    if max(rows, cols) <= _TILE:
        return prior(inputs)
    whole: list[Tensor] = []
    for tile in product(_spans(rows), _spans(cols)):
        seen, kept, place = ((..., *pair) for pair in zip(*tile, strict=True))
        parts = [part for part in prior(inputs[seen]) if part is not None]
        whole = whole or [part.new_empty(*part.shape[:-2], rows, cols) for part in parts]
        for layer, part in zip(whole, parts, strict=True):
            layer[place] = part[kept]
    return Prediction(*whole)


def _spans(side: int) -> Iterator[tuple[slice, slice, slice]]:
    """What each tile sees of a side, what is kept of that, and where it belongs."""
    core = _TILE - 2 * _RIM
    for first in range(0, side, core):
        rim = min(first, _RIM)
        yield (
            slice(first - rim, first + core + _RIM),
            slice(rim, rim + core),
            slice(first, first + core),
        )
