"""Rounds with momentum on adaptive intervals, for any prior."""

import torch
from torch import Tensor

from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import Graph
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.qubo.problem import Qubo

# The solver's residual gathers rounding errors.
_REPROJECT_EVERY = 50


class Descent:
    """The last two images, and their residuals against `target`."""

    def __init__(
        self,
        data: DataTerm,
        target: Tensor,
        start: Tensor,
        intervals: AdaptiveIntervals,
        momentum: float,
    ) -> None:
        self.data, self.target, self.intervals, self.momentum = data, target, intervals, momentum
        self.image = self.previous = slices_last(start)
        self.residual = self.previous_residual = self._residual(self.image)
        self.done = 0

    def pose(self, graph: Graph, scale: Tensor, ceiling: Tensor | None = None) -> Qubo:
        """The round for a prior of `scale`, which is (slices, 1, 1) like `ceiling`."""
        share = min(self.momentum, self.done / (self.done + 1))
        ahead = self.image + share * (self.image - self.previous)
        centre = ahead.clamp(min=0) if ceiling is None else ahead.clamp(min=0).minimum(ceiling)
        residual = self.residual + share * (self.residual - self.previous_residual)
        residual = residual - self.data.projector.project(centre - ahead)
        pull = self.data.pull(residual) + scale * graph.pull(centre)
        if ceiling is None:
            encoding = self.intervals.encode(centre, pull)
        else:
            encoding = self.intervals.encode_below(ceiling, centre, pull)
        return Qubo.weighing(self.data, graph, encoding, residual, scale)

    def misfit_rise(self, residual: Tensor) -> Tensor:
        return self.data.misfit(residual) - self.data.misfit(self.residual)

    def move(self, problem: Qubo, levels: Tensor, residual: Tensor, kept: Tensor) -> None:
        """Take the solver's levels in the `kept` slices; the others lose their momentum."""
        self.intervals.update(problem.encoding, levels, kept)
        self.previous, self.previous_residual = self.image, self.residual
        self.image = torch.where(kept, problem.encoding.image(levels), self.image)
        self.residual = torch.where(kept, residual, self.residual)
        self.done += 1
        if self.done % _REPROJECT_EVERY == 0:
            self.residual = self._residual(self.image)
            self.previous_residual = self._residual(self.previous)

    def shift_target(self, change: Tensor) -> None:
        self.target = self.target + change
        self.residual = self.residual + change
        self.previous_residual = self.previous_residual + change

    def _residual(self, image: Tensor) -> Tensor:
        return self.target - self.data.projector.project(image)


def slices_last(batch: Tensor) -> Tensor:
    """The same values with the slices innermost: the kernels' layout, which arithmetic keeps."""
    return batch.movedim(0, -1).contiguous().movedim(-1, 0)
