"""The discrete gradient and the dual step that the two TV methods share.

Images may be folded volumes of so many `slices`.
"""

from functools import reduce

import torch
from torch import Tensor


def dimensions(slices: int) -> int:
    return 2 if slices == 1 else 3


def gradient(image: Tensor, slices: int = 1) -> Tensor:
    """Forward differences down, right and across slices, on a new first axis; 0 at the border."""
    field = image.new_zeros(dimensions(slices), *image.shape)
    for direction, part in enumerate(field):
        behind, ahead = _ends(image, direction, slices)
        torch.sub(ahead, behind, out=_ends(part, direction, slices)[0])
    return field


def gradient_adjoint(field: Tensor, slices: int = 1) -> Tensor:
    """For a field that is zero where `gradient` is."""
    image = -field.sum(0)
    for direction, part in enumerate(field):
        _ends(image, direction, slices)[1].add_(_ends(part, direction, slices)[0])
    return image


def clip_field(field: Tensor, radius: Tensor, isotropic: bool) -> Tensor:
    """Project onto the dual ball of `radius` times TV."""
    if not isotropic:
        return field.clamp(-radius, radius)
    length = reduce(torch.hypot, field)
    return field * torch.where(length > radius, radius / length, 1)


def _ends(image: Tensor, direction: int, slices: int) -> tuple[Tensor, Tensor]:
    """Views of the first and the second pixel of each pair of neighbours."""
    grid, axis = image.unflatten(-1, (-1, slices)), direction - 3
    pairs = grid.shape[axis] - 1
    return grid.narrow(axis, 0, pairs), grid.narrow(axis, 1, pairs)
