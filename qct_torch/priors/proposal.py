"""The quadratic prior that a network proposes for an image."""

import torch
from torch import Tensor

from qct_torch.kernels.lanes import slices_last
from qct_torch.kernels.stencils import neighbours
from qct_torch.priors.base import Look, Prior
from qct_torch.priors.network import OFFSETS, LearnedPrior
from qct_torch.qubo.graph import Anchor, Graph


class Proposal(Prior):
    """`predicted` may carry gradients; the rounds get a copy without them."""

    def __init__(self, predicted: Graph, scale: Tensor) -> None:
        self.predicted, self.scale = predicted, scale
        self.fixed = predicted.mapped(lambda values: slices_last(values.detach()))

    def summary(self, image: Tensor) -> Tensor:
        return self.fixed.penalty(image)[:, None, None]

    def graph(self, at: Look) -> Graph:
        return self.fixed

    def penalty(self, at: Look) -> Tensor:
        return at.summary.flatten()

    def limit(self, at: Look) -> tuple[Graph, Tensor]:
        return self.predicted, self.scale


def predicted_graph(prior: LearnedPrior, inputs: Tensor, guide: Tensor, grey: Tensor) -> Graph:
    """Σ hold * d² + Σ edges * (d - neighbour's d)², where d is the image less the target."""
    # Alone, a slice rounds as it would in any batch.
    parts = inputs.split(len(inputs) if torch.is_grad_enabled() or not inputs.is_cpu else 1)
    correction, hold, edges = map(torch.cat, zip(*map(prior, parts), strict=True))
    target = guide + grey * correction
    graph = Graph(OFFSETS, edges * neighbours(OFFSETS, torch.ones_like(hold[:1])))
    return Graph(OFFSETS, graph.weights, Anchor(hold, target - graph.pull(target) / hold))
