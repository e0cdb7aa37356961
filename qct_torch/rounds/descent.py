"""Rounds with momentum on adaptive intervals, under any prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from qct_torch.kernels.blockwise import blockwise
from qct_torch.kernels.lanes import slices_last
from qct_torch.operators.tensors import either, per_slice
from qct_torch.priors.base import Look, Prior
from qct_torch.qubo.data_term import DataTerm, on_slices, unit_mean
from qct_torch.qubo.implicit import Quadratic
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.qubo.problem import Qubo
from qct_torch.rounds.loop import Stage

# The solver's residual gathers rounding errors.
_REPROJECT_EVERY = 50


class Term(ABC):
    """A part of the data model y ≈ flaws(A x) + noise. It is refitted after each round.

    Attributes:
        surplus: What it has added to the target only to steer the rounds, if anything.
    """

    surplus: Tensor | None = None

    @abstractmethod
    def refit(self, image: Tensor, unfitted: Tensor, running: Tensor) -> Tensor | None:
        """How far to move the target, given what the image and all terms leave of the data."""


@dataclass(eq=False)
class Descent(Stage):
    """Keeps the last two images, and their residuals against `target`.

    Attributes:
        guard: Whether to drop a round that raises the objective.
        known_residual: The first image's, if the caller has it.
        terms: The data model, which moves the target.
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
    terms: Sequence[Term] = ()
    warm = True

    def __post_init__(self, known_residual: Tensor | None) -> None:
        self.image = self.previous = slices_last(self.image)
        self.residual = self._residual(self.image) if known_residual is None else known_residual
        self.previous_residual = self.residual
        self.look = self.prior.look(self.image)
        self.done = 0

    def pose(self) -> Qubo:
        """It uses up the momentum, so that the last image and residual can be freed."""
        graph, scale, ceiling = self.prior.graph(self.look), self.prior.scale, self.prior.ceiling
        share = min(self.momentum**self.reach, self.done / (self.done + 1))
        A, places = self.data.projector, self.data.active(self.running)

        def bounded(image: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
            ahead = (image - previous).mul_(share).add_(image)
            centre = ahead.clamp(min=0) if ceiling is None else ahead.clamp(min=0).minimum(ceiling)
            return centre, ahead.sub_(centre)

        def at_centre(now: Tensor, before: Tensor, cut: Tensor, weights: Tensor) -> Any:
            residual = (now - before).mul_(share).add_(now).add_(cut)
            return residual * weights, residual

        centre, cut = blockwise(bounded, self.image, self.previous)
        self.previous, cut = self.image, on_slices(A.project, cut, places)
        rays = self.residual, self.previous_residual, cut, self.data.weights
        (pull, residual), self.previous_residual = (
            blockwise(at_centre, *rays, into=cut),
            self.residual,
        )
        del rays, cut
        pull = on_slices(A.backproject, pull, places)
        pull = blockwise(lambda own, data: own * scale + data, graph.pull(centre), pull, into=pull)
        if ceiling is None:
            encoding = self.intervals.encode(centre, pull)
        else:
            encoding = self.intervals.encode_below(ceiling, centre, pull)
        return Qubo.weighing(self.data, graph, encoding, residual, scale, pull)

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        """A slice whose round is dropped loses its momentum."""
        encoding, scale = problem.encoding, problem.prior_scale
        variables = [encoding.bits * levels.numel() // len(levels)] * len(levels)
        del problem  # each array is let go as soon as it can be, which lowers the peak of memory
        image, before = encoding.image(levels), self.intervals.step
        self.intervals.update(encoding, levels)
        del encoding, levels
        offered, misfit = self.prior.look(image), self.data.misfit(residual)
        rise = (
            misfit - self.data.misfit(self.residual) + scale * self.prior.rise(self.look, offered)
        )
        accepted = rise <= 0 if self.guard else torch.ones_like(rise, dtype=torch.bool)
        kept = per_slice(accepted if self.running is None else accepted & self.running, image)
        energy = misfit + scale * self.prior.penalty(offered)

        self.previous, self.previous_residual = self.image, self.residual
        self.intervals.retreat(before, kept)
        self.look = Look(*(either(kept, *pair) for pair in zip(offered, self.look, strict=True)))
        self.image, self.residual = self.look.image, either(kept, residual, self.residual)
        del offered, image, before, residual
        self.done += 1
        if self.done % _REPROJECT_EVERY == 0:
            self.residual = self._residual(self.image)
            self.previous_residual = self._residual(self.previous)
        return self.advance({"energy": energy, "variables": variables, "accepted": accepted})

    def advance(self, row: dict[str, Any]) -> dict[str, Any]:
        """Prepare for the next round, and complete this one's history."""

        def left(residual: Tensor, weights: Tensor, *surpluses: Tensor) -> Tensor:
            return reduce(torch.sub, surpluses, residual) * weights.sign()

        surpluses = [term.surplus for term in self.terms if term.surplus is not None]
        unfitted = blockwise(left, self.residual, self.data.weights, *surpluses)
        del surpluses
        running = torch.ones_like(row["accepted"]) if self.running is None else self.running
        running = per_slice(running, unfitted)
        changes = [term.refit(self.image, unfitted, running) for term in self.terms]
        row = row | {"residual": self.data.misfit(unfitted).sqrt()}
        del unfitted
        if changes := [change for change in changes if change is not None]:
            self.shift_target(reduce(torch.add, changes))
        return row

    def shift_target(self, change: Tensor) -> None:
        self.target = blockwise(torch.add, self.target, change)
        self.residual = blockwise(torch.add, self.residual, change)
        self.previous_residual = blockwise(torch.add, self.previous_residual, change)

    def quadratic(self, weights: Tensor) -> Quadratic:
        data = DataTerm(self.data.projector, unit_mean(weights))
        return Quadratic(data, *self.prior.limit(self.look), self.image > 0)

    def _residual(self, image: Tensor) -> Tensor:
        return self.target - self.data.projector.project(image)
