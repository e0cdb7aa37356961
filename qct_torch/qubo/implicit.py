"""Gradients of a converged image, from the quadratic objective that it minimises."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qct_torch.kernels.blockwise import blockwise, narrow
from qct_torch.operators.tensors import own_axes, total_of
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import Graph


class Quadratic(NamedTuple):
    """data's misfit + scale * graph's penalty, over the pixels that are `free` of any bound."""

    data: DataTerm
    graph: Graph
    scale: Tensor  # one a slice
    free: Tensor


class Accuracy(NamedTuple):
    """Conjugate gradients stop at this many iterations, or at this relative residual."""

    iterations: int
    tolerance: float


def with_gradient(image: Tensor, sinogram: Tensor, quadratic: Quadratic, goal: Accuracy) -> Tensor:
    """`image` itself, with the gradient that the quadratic's minimiser has.

    The pull on a free pixel is zero at the minimum, and a change of it moves the image by the
    inverse Hessian times that change.
    """
    data, graph, scale, _ = quadratic
    image, projector = image.detach(), data.projector
    pull = projector.adjoint(data.weights * (sinogram - projector(image)))
    return _Minimiser.apply(pull + scale * graph.pull(image), image, quadratic, goal)


class _Minimiser(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, _: Tensor, image: Tensor, quadratic: Quadratic, goal: Any) -> Tensor:
        data, graph, scale, free = quadratic
        constants = (DataTerm(data.projector, data.weights.detach()), graph.mapped(Tensor.detach))
        context.quadratic, context.goal = Quadratic(*constants, scale.detach(), free), goal
        return image.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return inverse_hessian(context.quadratic, gradient, context.goal), None, None, None


def inverse_hessian(
    quadratic: Quadratic, vector: Tensor, goal: Accuracy, into: Tensor | None = None
) -> Tensor:
    """Conjugate gradients on the free pixels, each slice by itself, scaled by the diagonal.

    It may overwrite `into`.
    """
    data, graph, scale, free = quadratic
    inverse = graph.curvature().mul_(scale).add_(data.curvature)
    inverse = inverse.reciprocal_().nan_to_num_(0, 0).mul_(free).to(narrow(vector))
    # Squares of a tiny gradient would underflow.
    size = vector.abs().amax(own_axes(vector), keepdim=True)
    residual = blockwise(torch.div, vector, size.where(size > 0, 1), into=into)
    solution, direction = torch.zeros_like(vector), blockwise(torch.mul, residual, inverse)
    error = total_of(torch.mul, residual, direction)
    enough = goal.tolerance**2 * error
    for _ in range(goal.iterations):
        if not (running := error > enough).any():
            break
        product = data.pull(data.projector.project(direction))
        product += graph.bend(direction).mul_(scale)
        bend = total_of(torch.mul, direction, product)
        length = torch.where(running & (bend > 0), error / bend, 0)
        residual -= product.mul_(length)
        solution += torch.mul(direction, length, out=product)
        scaled = blockwise(torch.mul, residual, inverse, into=product)
        previous, error = error, total_of(torch.mul, residual, scaled)
        direction.mul_(torch.where(running, error / previous, 0)).add_(scaled)
        del product, scaled
    return solution.mul_(size)
