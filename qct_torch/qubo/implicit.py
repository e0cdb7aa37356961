"""Gradients of a converged image, from the quadratic objective that it minimises."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qct_torch.operators.tensors import own_axes, total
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


def inverse_hessian(quadratic: Quadratic, vector: Tensor, goal: Accuracy) -> Tensor:
    """Conjugate gradients on the free pixels, each slice by itself, scaled by the diagonal."""
    data, graph, scale, free = quadratic
    diagonal = data.curvature + scale * graph.curvature()
    inverse = torch.where(free & (diagonal > 0), 1 / diagonal, 0)
    # Squares of a tiny gradient would underflow.
    size = vector.abs().amax(own_axes(vector), keepdim=True)
    residual = torch.where(size > 0, vector / size, 0)
    solution, direction = torch.zeros_like(vector), inverse * residual
    error = total(residual * direction)
    enough = goal.tolerance**2 * error
    for _ in range(goal.iterations):
        if not (running := error > enough).any():
            break
        product = data.pull(data.projector.project(direction)) + scale * graph.bend(direction)
        bend = total(direction * product)
        length = torch.where(running & (bend > 0), error / bend, 0)
        solution, residual = solution + length * direction, residual - length * product
        previous, error = error, total(residual * inverse * residual)
        direction = inverse * residual + torch.where(running, error / previous, 0) * direction
    return solution * size
