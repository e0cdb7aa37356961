"""Rounds with momentum on adaptive intervals, under any prior."""

from dataclasses import InitVar, dataclass
from typing import Any

import torch
from torch import Tensor

from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.loop import Stage
from qct_torch.methods.ray_model import unit_mean
from qct_torch.priors.base import Look, Prior
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.implicit import Quadratic
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.qubo.problem import Qubo

# The solver's residual gathers rounding errors.
_REPROJECT_EVERY = 50


@dataclass(eq=False)
class Descent(Stage):
    """Keeps the last two images, and their residuals against `target`.

    Attributes:
        guard: Whether to drop a round that raises the objective.
        known_residual: The first image's, if the caller has it.
    """

    data: DataTerm
    target: Tensor
    image: Tensor
    prior: Prior
    intervals: AdaptiveIntervals
    rounds: int
    momentum: float
    guard: bool = True
    running: Tensor | None = None
    known_residual: InitVar[Tensor | None] = None
    warm = True

    def __post_init__(self, known_residual: Tensor | None) -> None:
        self.image = self.previous = slices_last(self.image)
        self.residual = self._residual(self.image) if known_residual is None else known_residual
        self.previous_residual = self.residual
        self.look = self.prior.look(self.image)
        self.done = 0

    def pose(self) -> Qubo:
        graph, scale, ceiling = self.prior.graph(self.look), self.prior.scale, self.prior.ceiling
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

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        """A slice whose round is dropped loses its momentum."""
        offered, misfit = (
            self.prior.look(problem.encoding.image(levels)),
            self.data.misfit(residual),
        )
        rise = misfit - self.data.misfit(self.residual)
        rise += problem.prior_scale * self.prior.rise(self.look, offered)
        accepted = (rise <= 0) | (not self.guard)
        kept = (accepted if self.running is None else accepted & self.running)[:, None, None]
        energy = misfit + problem.prior_scale * self.prior.penalty(offered)

        self.intervals.update(problem.encoding, levels, kept)
        self.previous, self.previous_residual = self.image, self.residual
        self.look = Look(
            *(torch.where(kept, *pair) for pair in zip(offered, self.look, strict=True))
        )
        self.image, self.residual = self.look.image, torch.where(kept, residual, self.residual)
        self.done += 1
        if self.done % _REPROJECT_EVERY == 0:
            self.residual = self._residual(self.image)
            self.previous_residual = self._residual(self.previous)
        variables = [2 * levels[0].numel()] * len(levels)
        return self.advance({"energy": energy, "variables": variables, "accepted": accepted})

    def advance(self, row: dict[str, Any]) -> dict[str, Any]:
        """Prepare for the next round, and complete this one's history."""
        return row | {"residual": self.data.misfit(self.residual).sqrt()}

    def shift_target(self, change: Tensor) -> None:
        self.target = self.target + change
        self.residual = self.residual + change
        self.previous_residual = self.previous_residual + change

    def quadratic(self, weights: Tensor) -> Quadratic:
        data = DataTerm(self.data.projector, unit_mean(weights))
        return Quadratic(data, *self.prior.limit(self.look), self.image > 0)

    def _residual(self, image: Tensor) -> Tensor:
        return self.target - self.data.projector.project(image)
