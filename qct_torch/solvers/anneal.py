"""Our simulated annealer, which works on the factored QUBO."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qct_torch.checks import nonnegative, positive, whole
from qct_torch.kernels.blockwise import blockwise
from qct_torch.operators.tensors import sums
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import Request, Solution, Solver
from qct_torch.solvers.sweeps import sweep

_GREEDY_SWEEPS = 8


class Annealer(Solver):
    """Heat-bath annealing of whole pixels from the encoding's guess, with a greedy finish.

    Args:
        reads: Independent runs, of which the best is kept. Sixteen share one vector.
        sweeps: Visits to every pixel while the temperature falls.
        hot: The first temperature for 2 bits, in units of the median energy of a one-level move.
        cold: The last one.
        warm_sweeps: All sweeps of a warm request, which gets one read.
        warm: Their first temperature, in units of the mean such energy. It falls evenly to 0.
    """

    is_quick = True

    def __init__(
        self, *, reads: int, sweeps: int, hot: float, cold: float, warm_sweeps: int, warm: float
    ) -> None:
        self.reads = whole("reads", reads)
        cooling = np.geomspace(
            positive("hot", hot), positive("cold", cold), whole("sweeps", sweeps)
        )
        self.schedule = np.concatenate([cooling, np.zeros(_GREEDY_SWEEPS)]).astype(np.float32)
        rising = np.linspace(0, nonnegative("warm", warm), whole("warm_sweeps", warm_sweeps))
        self.warm_schedule = rising[::-1].astype(np.float32)

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        if not problem.data.projector.is_tiled:
            # The residual would be that of a slightly different matrix, so it is not handed on.
            return Solution(self(replace(problem, data=problem.data.as_tiled), request).levels)
        if request.warm:
            step, curvature = problem.encoding.step, problem.data.curvature
            unit = (
                blockwise(lambda s, c: sums(s.square().mul_(c)), step, curvature) / step[0].numel()
            )
            levels, residual = sweep(problem, 1, self.warm_schedule, unit, request.seed)
            return Solution(levels[0], residual[0])
        # With many levels, the start must be hot enough to cross them.
        boost = np.geomspace(max(1, problem.encoding.top / 4), 1, len(self.schedule))
        schedule = (self.schedule * boost).astype(np.float32)
        levels, residual = sweep(problem, self.reads, schedule, _move_energy(problem), request.seed)
        best = problem.objective(problem.encoding.image(levels), residual).argmin(0)
        # Hot sweeps leave rounding errors in the residual, so it is not handed on.
        return Solution(levels[best, torch.arange(len(best), device=best.device)])


def sample(problem: Qubo, temperature: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Levels and residual after two heat-bath sweeps at each slice's temperature."""
    unit, problem = temperature / problem.data_scale, replace(problem, data=problem.data.as_tiled)
    levels, residual = sweep(problem, 1, np.ones(2, np.float32), unit, seed)
    return levels[0], residual[0]


def _move_energy(problem: Qubo) -> Tensor:
    """The median of curvature * step² over the free pixels, in units of the data term."""
    balance = (problem.prior_scale / problem.data_scale)[:, None, None]
    curvature = problem.data.curvature + balance * problem.graph.curvature()
    energies = (curvature * problem.encoding.step.square()).flatten(1)
    return torch.where(energies > 0, energies, torch.nan).nanmedian(1).values.nan_to_num(0)
