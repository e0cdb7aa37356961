"""The sums of a projector's rows and columns, by which SART and PDHG divide their steps."""

from torch import Tensor

from qct_torch.operators.projector import Projector
from qct_torch.operators.upright import Upright

_LEAST_COVER = 0.5  # of the mean weight


def entry_sums(projector: Projector, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A·1 and Aᵀ·weights, folded, and kept from cancelling.

    A tilted detector's cubics have negative lobes. At the rim of the volume's shadow they can
    bring a sum to nothing, and the step to any size.
    """
    ones = weights.new_ones(1, *projector.image_shape)
    by_ray, by_pixel = projector.project(ones), projector.backproject(weights)
    if not (detector := Upright(projector.geometry)).is_tilted:
        return by_ray, by_pixel
    upright = projector.with_geometry(detector.geometry)
    # Or a voxel that only a lobe touches would take a whole step, which no ray then corrects.
    least = _LEAST_COVER * weights.mean((1, 2), keepdim=True)
    cover = detector.uncancelled(weights, back=True).maximum(least)
    lengths = detector.uncancelled(upright.project(ones))
    return by_ray.maximum(lengths), by_pixel.maximum(upright.backproject(cover))
