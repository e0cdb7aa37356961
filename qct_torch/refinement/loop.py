"""The loop of rounds that every QUBO method runs."""

import time
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from qct_torch.qubo.problem import Qubo
from qct_torch.refinement.job import Estimate, Job
from qct_torch.solvers.base import SEEDS, Request


class Preset(ABC):
    """A QUBO method: how it poses each round, and what it makes of the answer.

    Attributes:
        running: Which slices need another round; None if all take every round.
        warm: Whether a quick improvement on each round's guess is enough.
    """

    rounds: int
    start: Tensor
    image: Tensor
    running: Tensor | None = None
    warm = False

    @abstractmethod
    def pose(self) -> Qubo:
        """The next round's problem."""

    @abstractmethod
    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        """Move on from the solver's choice. Returns the round's history, by slice."""

    def estimate(self) -> Estimate:
        return Estimate(self.image, self.start)


def refine(preset: Preset, job: Job) -> Estimate:
    seeds = np.random.default_rng(job.seed)
    for rounds_left in range(preset.rounds, 0, -1):
        running = preset.running
        if running is not None and not running.any():
            break
        problem = preset.pose()
        began = time.perf_counter()
        request = Request(int(seeds.integers(SEEDS)), preset.warm, rounds_left, running)
        solution = job.solver(problem, request)
        seconds = [time.perf_counter() - began] * len(job.sinogram)
        residual = solution.residual
        if residual is None:
            residual = problem.residual_at(solution.levels)
        values = preset.accept(problem, solution.levels, residual)
        values |= {"solver_seconds": seconds, **solution.details}
        job.report(preset.image, preset.rounds, running, **values)
    return preset.estimate()
