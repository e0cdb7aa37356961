"""The discrete gradient and the dual step that the two TV methods share."""

import torch
from torch import Tensor


def gradient(image: Tensor) -> Tensor:
    """Forward differences down and to the right, as (2, ..., rows, cols); zero at the border."""
    field = image.new_zeros(2, *image.shape)
    torch.sub(image[..., 1:, :], image[..., :-1, :], out=field[0, ..., :-1, :])
    torch.sub(image[..., 1:], image[..., :-1], out=field[1, ..., :-1])
    return field


def gradient_adjoint(field: Tensor) -> Tensor:
    """For a field that is zero where `gradient` is."""
    image = -field.sum(0)
    image[..., 1:, :] += field[0, ..., :-1, :]
    image[..., 1:] += field[1, ..., :-1]
    return image


def clip_field(field: Tensor, radius: Tensor, isotropic: bool) -> Tensor:
    """Project onto the dual ball of `radius` times TV."""
    if not isotropic:
        return field.clamp(-radius, radius)
    length = torch.hypot(*field)
    return field * torch.where(length > radius, radius / length, 1)
