"""The sums of a projector's rows and columns, by which SART and PDHG divide their steps."""

import torch
from torch import Tensor

from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import folded, own_axes, unfolded
from qct_torch.operators.upright import Upright

_LEAST_COVER = 0.5  # of the mean weight
_NORM_MARGIN = 1.05


def entry_sums(projector: Projector, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A·1 and Aᵀ·weights, kept from cancelling.

    A tilted detector's cubics have negative lobes. At the rim of the volume's shadow they can
    bring a sum to nothing, and the step to any size. For an `Operator` with negative entries, its
    norm stands in.
    """
    ones = weights.new_ones(1, *projector.image_shape)
    if getattr(projector.geometry, "is_signed", False):
        norm = _NORM_MARGIN * projector.norm(weights)
        return norm * torch.ones_like(weights), norm * weights.amax(own_axes(weights), True) * ones
    by_ray, by_pixel = projector.project(ones), projector.backproject(weights)
    if not (detector := Upright(projector.geometry)).is_tilted:
        return by_ray, by_pixel
    upright = projector.with_geometry(detector.geometry)
    # Or a voxel that only a lobe touches would take a whole step, which no ray then corrects.
    least = _LEAST_COVER * weights.mean(own_axes(weights), keepdim=True)
    cover = unfolded(detector.uncancelled(folded(weights), back=True), upright.ray_shape)
    lengths = unfolded(detector.uncancelled(folded(upright.project(ones))), projector.ray_shape)
    return by_ray.maximum(lengths), by_pixel.maximum(upright.backproject(cover.maximum(least)))
