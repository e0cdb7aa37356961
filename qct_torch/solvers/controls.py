"""Solvers that search little or not at all. A real one earns credit only for beating them."""

from dataclasses import replace

import torch

from qct_torch.checks import whole
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.anneal import Annealer
from qct_torch.solvers.base import Request, Solution, Solver


class Greedy(Solver):
    """From the guess, each pixel in turn takes its best level: the annealer with no heat."""

    is_quick = True

    def __init__(self, *, sweeps: int, warm_sweeps: int) -> None:
        self.cold = _quench(whole("sweeps", sweeps))
        self.warm = _quench(warm_sweeps)

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        return (self.warm if request.warm else self.cold)(problem, replace(request, warm=True))


class Blind(Solver):
    """Reads no energy: a guess on an inner level moves by one towards the side with more levels.

    The default method puts more levels downhill, so this shows what its loop achieves alone.
    """

    is_quick = True

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        guess, top = problem.encoding.guess, problem.encoding.top
        inner = (guess > 0) & (guess < top)
        return Solution(guess + inner * (top / 2 - guess).sign())


class RandomBits(Solver):
    """Draws every bit by a coin. The slices of a batch share the draw, as if each ran alone."""

    is_quick = True

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        guess, random = problem.encoding.guess, torch.Generator().manual_seed(request.seed)
        levels = torch.randint(problem.encoding.top + 1, guess.shape[1:], generator=random)
        return Solution(levels.to(guess).expand_as(guess).clone())


def _quench(sweeps: int) -> Annealer:
    """An annealer for warm requests only, which do not use its first four options."""
    return Annealer(reads=1, sweeps=1, hot=1, cold=1, warm_sweeps=sweeps, warm=0)
