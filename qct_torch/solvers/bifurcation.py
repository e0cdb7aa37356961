"""Simulated bifurcation in pure torch, on the device that holds the problem."""

import math

import torch
from torch import Tensor

from qct_torch.checks import positive, whole, within
from qct_torch.operators.tensors import per_slice
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import Request, Solution, Solver

_JITTER = 0.1  # levels


class Bifurcation(Solver):
    """Each pixel is a particle between inelastic walls at its lowest and highest level.

    All move at once under the QUBO's gradient, while wells at the levels deepen until each
    particle has fallen into one. A step takes one product with A, its adjoint and the prior graph.

    Args:
        steps: Time steps for a problem.
        warm_steps: The same for a warm request.
        depth: The wells' last curvature, in units of a pixel's own.
        friction: Over all steps, a free particle's speed decays by exp(-friction).
    """

    def __init__(self, *, steps: int, warm_steps: int, depth: float, friction: float) -> None:
        self.steps, self.warm_steps = whole("steps", steps), whole("warm_steps", warm_steps)
        self.depth, self.friction = positive("depth", depth), within("friction", friction, 0, 1e6)

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        encoding, data, graph = problem.encoding, problem.data, problem.graph
        steps, step = self.warm_steps if request.warm else self.steps, encoding.step
        degree = (balance := problem.balance) * graph.curvature()
        # The Hessian's row sums: with these masses no oscillation outruns a time step.
        mass = data.pull(data.projector.project(step)) + 2 * degree * step
        stiffness = (data.curvature + degree) * step
        mass = mass + self.depth * stiffness
        mobility = torch.where((step > 0) & (mass > 0), 1 / mass, 0)

        generator = torch.Generator(step.device).manual_seed(request.seed)
        jitter = torch.randn(step.shape[1:], generator=generator, device=step.device)
        place = encoding.guess + _JITTER * jitter * (mobility > 0)
        speed = torch.zeros_like(place)
        keep = math.exp(-self.friction / steps)
        for number in range(steps):
            pull = data.pull(problem.residual_at(place))
            pull = pull + balance * graph.pull(encoding.image(place))
            depth = self.depth * (number + 1) / steps
            wells = depth / math.tau * stiffness * (math.tau * place).sin()
            moved = (place + keep * speed + mobility * (pull - wells)).clamp(0, encoding.top)
            place, speed = moved, moved - place
        return better_of(problem, place.round())


def better_of(problem: Qubo, levels: Tensor) -> Solution:
    """`levels`, or the guess in slices where that is lower."""
    encoding, residual = problem.encoding, problem.residual_at(levels)
    guessed = problem.objective(encoding.image(encoding.guess), problem.residual)
    better = per_slice(problem.objective(encoding.image(levels), residual) <= guessed, levels)
    return Solution(
        torch.where(better, levels, encoding.guess), torch.where(better, residual, problem.residual)
    )
