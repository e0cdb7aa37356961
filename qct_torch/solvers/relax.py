"""Relax the bits to their interval, descend, and round. It asks only for A and its adjoint."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from qct_torch.checks import whole, within
from qct_torch.operators.tensors import folded, own_axes, unfolded
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import Request, Solution, Solver
from qct_torch.solvers.bifurcation import better_of

# The preconditioner's model of the Hessian, by frequency: the weights of its two terms,
# the cycles a pixel above which the prior's is flat, and the least that it takes the sum to be.
_DATA_WEIGHT, _PRIOR_WEIGHT, _KNEE, _FLOOR = 2.5, 1.67, 0.25, 0.05
# The model needs whole regions that are free to move. Where this share of the object stands at a
# ceiling, as with few materials, a short trial along the diagonal and its line search get further.
_CAPPED, _SHORTENING = 0.05, 50.0
_CARRY = 0.3  # of the last direction


class Relax(Solver):
    """Preconditioned descent within each pixel's interval, and then the nearest level.

    Args:
        steps: Each takes one product with A, and all but the first one with its adjoint.
        warm_steps: The same for a warm request.
        reach: As in `Solver`.
    """

    is_quick = true_shapes = True

    def __init__(self, *, steps: int, warm_steps: int, reach: float) -> None:
        self.steps, self.warm_steps = whole("steps", steps, 2), whole("warm_steps", warm_steps, 2)
        self.reach = within("reach", reach, 0.1, 1)

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        if (places := problem.data.active(request.running)) is not None:
            part = self(problem.picked(places), replace(request, running=None))
            assert part.residual is not None
            levels = problem.encoding.guess.index_copy(0, places, part.levels)
            return Solution(levels, problem.residual.index_copy(0, places, part.residual))
        change = _descended(problem, self.warm_steps if request.warm else self.steps)
        levels = (change / problem.encoding.step).nan_to_num_(0).add_(problem.encoding.guess)
        levels = levels.round_() if self.gives_bits else levels
        # A method that asks for a quick answer judges it for itself.
        if request.warm:
            return Solution(levels, problem.residual_at(levels))
        return better_of(problem, levels)


class Unrounded(Relax):
    """A control that leaves out the rounding, to show what the bits add or cost."""

    gives_bits = False


def _descended(problem: Qubo, steps: int) -> Tensor:
    """A change of the guess that keeps to each pixel's interval."""
    data, graph, encoding, balance = problem.data, problem.graph, problem.encoding, problem.balance
    if (pull := problem.pull) is None:
        pull = data.pull(problem.residual) + balance * graph.pull(encoding.image(encoding.guess))
    diagonal = torch.addcmul(data.curvature, balance, graph.curvature())
    sharpened = _preconditioner(problem, diagonal)
    scaling = diagonal.rsqrt_().nan_to_num_(0, 0)
    change = direction = torch.zeros_like(pull)
    low = torch.addcmul(change, encoding.guess, encoding.step, value=-1)
    high, length = low.add(encoding.step, alpha=encoding.top), balance
    for left in reversed(range(steps)):
        free = scaling * (torch.where(pull > 0, high, low) != change)
        trial = torch.addcmul(change.add(direction, alpha=_CARRY), free, sharpened(free * pull))
        direction = trial.clamp_(low, high).sub_(change)
        if left:
            rays, bend = data.projector.project(direction), balance * graph.bend(direction)
            weighted = data.weights * rays
            length = _dot(pull, direction) / (_dot(weighted, rays) + _dot(bend, direction))
            length = length.nan_to_num_(0, 0, 0).to(pull)
            bend = bend.add_(data.projector.backproject(weighted))
            pull = torch.addcmul(pull, length, bend, value=-1)
        else:  # the last step saves a product, and takes its length from the one before
            length = length.clamp_(max=1)
        change = torch.addcmul(change, length, direction).clamp_(low, high)
    return change


def _preconditioner(problem: Qubo, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
    """Divides each slice by the spectrum of the Hessian, scaled to a unit diagonal."""
    projector, encoding = problem.data.projector, problem.encoding
    shape, is_inside = projector.geometry.shape, encoding.base > 0
    pixels = is_inside.sum(own_axes(is_inside), True)
    share, capped = (
        (_dot(part, is_inside) / pixels).to(diagonal).view(-1, *[1] * len(shape))
        for part in (
            (problem.data.curvature / diagonal).nan_to_num_(0),
            encoding.guess == encoding.top,
        )
    )
    prior = _prior_spectrum(shape[-2:], share.device, share.dtype)
    spectrum = prior.lerp(
        _DATA_WEIGHT * projector.spectrum(diagonal) + _FLOOR, share.nan_to_num_(1)
    )
    spectrum = spectrum.masked_fill_(capped > _CAPPED, _SHORTENING)

    def sharpened(images: Tensor) -> Tensor:
        slices = unfolded(images, shape) if projector.is_folded else images
        slices = torch.fft.irfft2(torch.fft.rfft2(slices).div_(spectrum), shape[-2:])
        return folded(slices) if projector.is_folded else slices

    return sharpened


@lru_cache(maxsize=8)
def _prior_spectrum(shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    down = torch.fft.fftfreq(shape[0], device=device, dtype=dtype)[:, None]
    squares = down.square() + torch.fft.rfftfreq(shape[1], device=device, dtype=dtype).square()
    return _PRIOR_WEIGHT * squares / (squares + _KNEE**2) + _FLOOR


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """In float64, so that any batch rounds alike."""
    return (first * second).sum(own_axes(first), keepdim=True, dtype=torch.float64)
