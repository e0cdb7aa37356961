"""Relax the bits to their interval, descend, and round. It asks only for A and its adjoint."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from qct_torch.checks import whole, within
from qct_torch.kernels.blockwise import blockwise
from qct_torch.kernels.threads import in_parts
from qct_torch.operators.tensors import by_sign, folded, per_slice, sums, unfolded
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
            levels = problem.encoding.guess.to(part.levels).index_copy(0, places, part.levels)
            return Solution(levels, problem.residual.index_copy(0, places, part.residual))
        change = _descended(problem, self.warm_steps if request.warm else self.steps)

        def nearest(change: Tensor, step: Tensor, guess: Tensor) -> Tensor:
            levels = (change / step).nan_to_num_(0).add_(guess)
            return levels.round_() if self.gives_bits else levels

        levels = blockwise(
            nearest, change, problem.encoding.step, problem.encoding.guess, into=change
        )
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
    scaling, sharpened = _preconditioner(problem, balance)

    def bounds(step: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        low = (guess * step).neg_()
        return low, low.add(step, alpha=encoding.top)

    box = blockwise(bounds, encoding.step, encoding.guess)

    def unblocked(pull: Tensor, change: Tensor, scaling: Tensor, low: Tensor, high: Tensor) -> Any:
        is_free = by_sign(pull, high, low).ne_(change)
        # Scaled before the filter, a strong smooth pull would leak into every frequency.
        return is_free * pull, is_free.mul_(scaling)

    def heading(way: Tensor, free: Tensor, change: Tensor, last: Tensor, *box: Tensor) -> Tensor:
        trial = torch.addcmul(change.add(last, alpha=_CARRY), free, way)
        return trial.clamp_(*box).sub_(change)

    def moved(direction: Tensor, change: Tensor, length: Tensor, *box: Tensor) -> Tensor:
        return torch.addcmul(change, length, direction).clamp_(*box)

    change, direction, length = *[torch.zeros_like(balance)] * 2, balance
    for left in reversed(range(steps)):
        way, free = blockwise(unblocked, pull, change, scaling, *box)
        direction = blockwise(heading, sharpened(way), free, change, direction, *box, into=free)
        del way, free
        if left:
            rays, bend = data.projector.project(direction), graph.bend(direction).mul_(balance)
            rays, misfit = blockwise(_weighed, rays, data.weights, into=rays)
            length = _dot(pull, direction) / (misfit + _dot(bend, direction))
            length = per_slice(length.nan_to_num_(0, 0, 0), pull).to(pull)
            bend = bend.add_(data.projector.backproject(rays))
            pull = torch.addcmul(pull, length, bend, value=-1, out=bend)
            del rays, bend
        else:  # the last step saves a product, and takes its length from the one before
            length = length.clamp_(max=1)
        change = blockwise(
            moved,
            direction,
            change,
            length,
            *box,
            into=change if change.shape == pull.shape else None,
        )
    return change


def _weighed(rays: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    weighted = weights * rays
    return weighted, sums(weighted * rays)


def _preconditioner(problem: Qubo, balance: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The inverse of the Hessian's diagonal, and a division of each slice by its spectrum."""
    projector, encoding = problem.data.projector, problem.encoding
    shape = projector.geometry.shape

    def scaled(degree: Tensor, curvature: Tensor, base: Tensor, guess: Tensor) -> Any:
        diagonal, inside = torch.addcmul(curvature, balance, degree), base > 0
        shares = (
            (curvature / diagonal).nan_to_num_(0),
            guess == encoding.top,
        )
        return (
            diagonal.reciprocal_().nan_to_num_(0, 0),
            sums(inside),
            *(sums(own.mul_(inside)) for own in shares),
        )

    degree = problem.graph.curvature()
    parts = degree, problem.data.curvature, encoding.base, encoding.guess
    scaling, pixels, *counts = blockwise(scaled, *parts, into=degree)
    share, capped = ((own / pixels).to(scaling).view(-1, *[1] * len(shape)) for own in counts)
    prior = _prior_spectrum(shape[-2:], share.device, share.dtype)
    spectrum = prior.lerp(_DATA_WEIGHT * projector.spectrum(scaling) + _FLOOR, share.nan_to_num_(1))
    spectrum = spectrum.masked_fill_(capped > _CAPPED, _SHORTENING).reciprocal_()

    def sharpened(images: Tensor) -> Tensor:
        slices = unfolded(images, shape) if projector.is_folded else images
        slices = _filtered(slices, spectrum)
        return folded(slices) if projector.is_folded else slices

    return scaling, sharpened


def _filtered(slices: Tensor, gains: Tensor) -> Tensor:
    """It may overwrite the slices."""
    if not slices.is_cpu:
        return torch.fft.irfft2(torch.fft.rfft2(slices).mul_(gains), slices.shape[-2:])
    # SciPy's transforms work in place, and round alike in any batch.
    (count, rows, cols), values = (slices.shape[:-2].numel(), *slices.shape[-2:]), slices.numpy()
    spectra = np.empty((*values.shape[:-1], cols // 2 + 1), np.result_type(values, 1j))

    def forth(part: slice) -> None:
        spectra[..., part, :] = fft.rfft(values[..., part, :])

    def filter_columns(part: slice) -> None:
        own = fft.fft(spectra[..., part], axis=-2) * gains.numpy()[..., part]
        spectra[..., part] = fft.ifft(own, axis=-2, overwrite_x=True)

    def back(part: slice) -> None:
        values[..., part, :] = fft.irfft(spectra[..., part, :], cols)

    in_parts(forth, rows, count * cols)
    in_parts(filter_columns, cols // 2 + 1, 2 * count * rows)
    in_parts(back, rows, count * cols)
    return slices


@lru_cache(maxsize=8)
def _prior_spectrum(shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    down = torch.fft.fftfreq(shape[0], device=device, dtype=dtype)[:, None]
    squares = down.square() + torch.fft.rfftfreq(shape[1], device=device, dtype=dtype).square()
    return _PRIOR_WEIGHT * squares / (squares + _KNEE**2) + _FLOOR


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """In float64, so that any batch rounds alike."""
    return blockwise(lambda a, b: sums(a * b), first, second)
