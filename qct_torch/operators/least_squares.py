"""Conjugate gradients on the normal equations (CGLS)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import total


def least_squares(
    A: Projector, sinogram: Tensor, weights: Tensor, start: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    """The image and its residual after each step, without end."""
    image = sinogram.new_zeros(len(sinogram), *A.image_shape) if start is None else start
    residual = sinogram - A.project(image)
    direction = pull = A.backproject(weights * residual)
    size = total(pull.square())
    negligible = size * torch.finfo(size.dtype).eps ** 1.5
    while True:
        change = A.project(direction)
        stride = torch.where(size > negligible, size / total(weights * change.square()), 0)
        image, residual = image + stride * direction, residual - stride * change
        yield image, residual
        pull = A.backproject(weights * residual)
        previous, size = size, total(pull.square())
        direction = pull + torch.where(previous > 0, size / previous, 0) * direction
