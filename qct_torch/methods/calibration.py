"""What the data say about themselves: a start image, its grey range and the noise level."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from qct_torch.checks import nonnegative
from qct_torch.geometry import Geometry
from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.job import Job
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import missing_angle
from qct_torch.operators.tensors import folded, total, unfolded
from qct_torch.priors.nonlocal_tv import blurred
from qct_torch.priors.strength import Strength
from qct_torch.qubo.data_term import DataTerm

_START_BLUR = 1.0
_LEAST_PLENTY = 128  # views
_USUAL_VIEWS = 0.25  # for each pixel of the side
_SMALL_WEDGE = math.radians(5)


class Calibration:
    """A job's data, ready for rounds.

    Attributes:
        grey: Each slice's grey range, as (slices, 1, 1).
        has_signal: Which slices need rounds at all.
    """

    def __init__(self, job: Job, noise: float | None = None, plenty: float | None = None) -> None:
        weights = slices_last(unit_mean(job.weights))
        self.sinogram = slices_last(job.sinogram * (weights > 0))
        self.data = DataTerm(job.projector, weights)
        geometry = job.projector.geometry
        self.has_plenty = has_plenty(geometry, plenty)
        if self.has_plenty:  # FBP needs no fitting then, which saves three passes
            own_start = softened(
                filtered_backprojection(self.sinogram, geometry, weights), geometry
            )
        else:
            own_start = start_image(self.sinogram, job.projector, weights)
        grey, seen = grey_range(own_start), None
        if (gauge := job.gauge) and gauge.grey and gauge.noise is not None:
            grey = torch.full_like(grey, gauge.grey)
            seen = gauge.noise * (total(weights) / total(job.weights)).sqrt()
        self.has_signal = (grey > 0).flatten() | (job.start is not None)
        self.grey = torch.where(grey > 0, grey, 1)
        self.start = slices_last(own_start if job.start is None else job.start.clamp(min=0))
        self.strength = Strength(self.sinogram, self.data, self.grey, own_start, noise, seen)
        self.residual = self.sinogram - job.projector.project(self.start)
        self.strength.update(self.residual)


def has_plenty(geometry: Geometry, plenty: float | None) -> bool:
    """Whether the views are complete, and `plenty` for each pixel of the image's side."""
    if plenty is None:
        return False
    enough = max(_LEAST_PLENTY, nonnegative("plenty", plenty) * max(geometry.plane.shape))
    return geometry.views >= enough and missing_angle(geometry.plane) < _SMALL_WEDGE


def unit_mean(weights: Tensor) -> Tensor:
    """Ray weights scaled so that those above 0 average 1."""
    return weights / (total(weights) / total((weights > 0).to(weights)))


def start_image(sinogram: Tensor, projector: Projector, weights: Tensor) -> Tensor:
    """A blurred filtered backprojection, scaled to fit the data."""
    image = softened(filtered_backprojection(sinogram, projector, weights), projector.geometry)
    rays = projector.project(image).double()
    fit = total(weights * rays * sinogram) / total(weights * rays * rays)
    return image * fit.nan_to_num(0).clamp(min=0).to(image.dtype)


def grey_range(image: Tensor) -> Tensor:
    """Twice the typical value of the object, which neither air nor a few bright pixels move far."""
    squares = image.double().square()
    return (2 * total(squares * image) / total(squares)).nan_to_num(0).to(image.dtype)


def sparsity(geometry: Geometry) -> tuple[float, float]:
    """Two numbers of about unit size: how many the views are, and how wide the missing wedge."""
    plane = geometry.plane
    density = min(8, plane.views / (_USUAL_VIEWS * max(plane.shape)))
    return math.log(density), max(0, missing_angle(plane)) / 2


def softened(image: Tensor, geometry: Geometry) -> Tensor:
    return by_slice(lambda slices: blurred(slices, _START_BLUR), image, geometry).clamp(min=0)


def by_slice(change: Callable[[Tensor], Tensor], images: Tensor, geometry: Geometry) -> Tensor:
    """Apply a function of 2D images to images or to folded volumes."""
    if not geometry.is_volume:
        return change(images)
    slices = unfolded(images, geometry.shape)
    return folded(change(slices.flatten(0, 1)).view(slices.shape))
