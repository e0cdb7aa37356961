"""The discrete gradient and the dual step that the two TV methods share."""

from functools import reduce

import torch
from torch import Tensor

_AXES = (-2, -1, -3)


def gradient(image: Tensor) -> Tensor:
    """Forward differences down, right and across slices, on a new first axis; 0 at the border."""
    axes = _AXES[: 2 + (image.shape[1:-2] > (1,))]
    strides = (image.numel(), *torch.empty_like(image).stride())  # the image's layout
    field = image.new_empty_strided((len(axes), *image.shape), strides).zero_()
    for axis, part in zip(axes, field, strict=True):
        behind, ahead = _ends(image, axis)
        torch.sub(ahead, behind, out=_ends(part, axis)[0])
    return field


def gradient_adjoint(field: Tensor) -> Tensor:
    """For a field that is zero where `gradient` is."""
    image = -reduce(torch.add, field)
    for axis, part in zip(_AXES, field, strict=False):
        _ends(image, axis)[1].add_(_ends(part, axis)[0])
    return image


def clip_field(field: Tensor, radius: Tensor, isotropic: bool) -> Tensor:
    """Project onto the dual ball of `radius` times TV."""
    if not isotropic:
        return field.clamp(-radius, radius)
    length = reduce(torch.hypot, field)
    return field * torch.where(length > radius, radius / length, 1)


def _ends(image: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Views of the first and the second pixel of each pair of neighbours."""
    pairs = image.shape[axis] - 1
    return image.narrow(axis, 0, pairs), image.narrow(axis, 1, pairs)
