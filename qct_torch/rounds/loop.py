"""The loop of rounds that every QUBO method runs."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.operators.tensors import unfolded
from qct_torch.qubo.implicit import Quadratic
from qct_torch.qubo.problem import Qubo
from qct_torch.rounds.job import Estimate, Job
from qct_torch.solvers.api import default_solver, make_solver
from qct_torch.solvers.base import SEEDS, Request


class Stage(ABC):
    """Rounds of one kind: how each is posed, and what is made of the answer.

    Attributes:
        running: Which slices need another round; None if all take every round.
        warm: Whether a quick improvement on each round's guess is enough.
        reach: That of the solver which runs it.
    """

    rounds: int
    image: Tensor
    running: Tensor | None = None
    warm = False
    reach = 1.0

    @abstractmethod
    def pose(self) -> Qubo:
        """The next round's problem."""

    @abstractmethod
    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        """Move on from the solver's choice. Returns the round's history, by slice."""

    def quadratic(self, weights: Tensor) -> Quadratic:
        """What the image minimises now, as a differentiable function of the ray weights."""
        raise ValueError("A choice among materials has no gradient")


class Preset(ABC):
    """A QUBO method: a series of stages, of at most `rounds` rounds in all."""

    rounds: int

    @abstractmethod
    def stages(self) -> Iterator[Stage]:
        """Each stage has been run by the time the next is asked for."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """The result, after the last stage."""

    def objective(self, stage: Stage, job: Job) -> tuple[Tensor, Quadratic]:
        """The rays that a stage fits and what its image minimises, with gradients to the job's."""
        return job.sinogram, stage.quadratic(job.weights)

    def shown(self, stage: Any) -> Tensor:
        """A stage's image on the job's grid and in its unit."""
        return stage.image


def refine(preset: Preset, job: Job) -> Iterator[Stage]:
    """Run the stages, and yield each as it ends."""
    rounds_left = preset.rounds
    for number, stage in enumerate(preset.stages()):
        # A stream for each stage, so that a slice's seeds do not depend on when the others stop.
        for request in _requests(stage, [job.seed, number] if number else job.seed, rounds_left):
            values = _round(stage, job, request)
            with torch.no_grad():
                job.report(preset.shown(stage), preset.rounds, request.running, **values)
        rounds_left -= stage.rounds
        yield stage


def run_aside(stage: Stage, job: Job) -> Stage:
    """Rounds whose image is only judged. They take a built-in solver, and leave no history."""
    job = replace(job, solver=make_solver(default_solver(job.sinogram, job.projector)))
    for request in _requests(stage, job.seed, stage.rounds):
        _round(stage, job, request)
    return stage


def _requests(stage: Stage, seed: int | list[int], rounds_left: int) -> Iterator[Request]:
    seeds = np.random.default_rng(seed)
    for done in range(stage.rounds):
        if stage.running is not None and not stage.running.any():
            break
        yield Request(int(seeds.integers(SEEDS)), stage.warm, rounds_left - done, stage.running)


@torch.no_grad()
def _round(stage: Stage, job: Job, request: Request) -> dict[str, Any]:
    stage.reach = job.solver.reach
    answer, facts = _solved(stage.pose(), job, request)
    # Taken from the list, they are the stage's alone to free.
    return stage.accept(answer.pop(0), answer.pop(0), answer.pop(0)) | facts


def _solved(problem: Qubo, job: Job, request: Request) -> tuple[list[Any], dict[str, Any]]:
    """The problem with the solver's levels and their residual, and what the history gets."""
    began = time.perf_counter()
    given = problem if job.solver.true_shapes else problem.folded()
    if given is not problem:
        vars(problem)["pull"] = None
    solution = job.solver(given, request)
    seconds = [time.perf_counter() - began] * len(job.sinogram)
    levels, residual = solution.levels.to(given.encoding.step), solution.residual
    residual = given.residual_at(levels) if residual is None else residual
    if given is not problem:
        scan = problem.data.projector.geometry
        levels, residual = unfolded(levels, scan.shape), unfolded(residual, scan.sinogram_shape)
    return [problem, levels, residual], {"solver_seconds": seconds, **solution.details}
