"""What the data say about themselves: a start image, its grey range and the noise level."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qct_torch.checks import nonnegative
from qct_torch.geometry import Geometry
from qct_torch.kernels.blockwise import LARGE_VOLUME, blockwise
from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.default.ray_weights import softening, weighed
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import missing_angle
from qct_torch.operators.tensors import per_slice, sums
from qct_torch.priors.nonlocal_tv import blurred
from qct_torch.priors.strength import Level, Strength
from qct_torch.qubo.data_term import DataTerm, unit_mean
from qct_torch.rounds.cross_validation import withheld_views
from qct_torch.rounds.job import Job

_START_BLUR = 1.0
_LEAST_PLENTY = 128  # views
_USUAL_VIEWS = 0.25  # for each pixel of the side
_SMALL_WEDGE = math.radians(5)


class Calibration:
    """A job's data, ready for rounds.

    Attributes:
        grey: Each slice's grey range.
        has_signal: Which slices need rounds at all.
        data: The misfit, weighted by the noise model unless the noise is given.
        withheld: The views that the start image has not seen, if it `withholds` any.
        tells_flaws: Whether the network that is shown the scan `knows_flaws`.
    """

    tells_flaws = False

    def __init__(
        self,
        job: Job,
        noise: float | None = None,
        plenty: float | None = None,
        withholds: bool = False,
    ) -> None:
        given, geometry = slices_last(unit_mean(job.weights)), job.projector.geometry
        self.sinogram = slices_last(job.sinogram if given.all() else job.sinogram * (given > 0))
        self.has_plenty = has_plenty(geometry, plenty)
        self.withheld = withheld_views(geometry) if withholds else []
        kept = np.setdiff1d(np.arange(geometry.views), self.withheld) if withholds else slice(None)
        rays, weights = self.sinogram[..., kept, :], given[..., kept, :]
        if geometry.is_known and (self.withheld or self.has_plenty):
            first = softened(filtered_backprojection(rays, geometry.with_views(kept), weights))
            if not self.has_plenty:  # with plenty, FBP needs no fitting to the data
                first = first * _fit(job.projector.project(first)[..., kept, :], rays, weights)
        else:
            seeing = job.projector.with_views(kept) if self.withheld else job.projector
            first = start_image(rays, seeing, weights)
        self.own_start = slices_last(first)
        grey = grey_range(self.own_start)
        if job.gauge and job.gauge.grey is not None:
            grey = torch.zeros_like(grey) + job.gauge.grey
        self.has_signal = (grey > 0).flatten() | (job.start is not None)
        self.grey = torch.where(grey > 0, grey, 1)
        self.start = slices_last(self.own_start if job.start is None else job.start.clamp(min=0))

        if noise is None:
            weights, level = weighed(job, self.own_start, self.grey)
        else:
            weights, level = given, Level(*(torch.full_like(grey, at) for at in (noise, noise, 1)))
        self.data = DataTerm(job.projector, weights)
        self.strength = Strength(self.data, self.grey, self.own_start, level, noise is not None)
        self.residual = self.sinogram - job.projector.project(self.start)
        self.strength.update(self.residual)

    def fitted(self) -> DataTerm:
        """The misfit without the withheld views."""
        if self.own_start[0].numel() >= LARGE_VOLUME:
            self.data.forget("curvature")
        weights = self.data.weights.clone()
        weights[..., self.withheld, :] = 0
        return DataTerm(self.data.projector, weights)

    @cached_property
    def mean_weights(self) -> Tensor:
        """Of the rays through each pixel."""
        seen_by = self.data.projector.curvature((self.data.weights > 0).to(self.grey))
        return (self.data.curvature / seen_by).where(self.data.curvature > 0, 1)

    def softening(self, sinogram: Tensor) -> Tensor:
        """Rays whose noise is given, or whose spacing is unknown, are taken as they are."""
        is_taken = self.strength.is_given or not self.data.projector.geometry.is_known
        return 0 * sinogram if is_taken else softening(sinogram, self.data)

    def reweighted(self, job: Job) -> tuple[Tensor, Tensor]:
        """The misfit's weights, and a factor of 1 on the noise, with gradients to the job's."""
        if self.strength.is_given or not job.weights.requires_grad:
            weights = job.weights if self.strength.is_given else self.data.weights
            return weights, torch.ones_like(self.grey)
        weights, (_, noise, _) = weighed(job, self.own_start, self.grey)
        return weights, 1 + (noise - noise.detach()) / noise.detach().where(noise > 0, 1)


def has_plenty(geometry: Geometry, plenty: float | None) -> bool:
    """Whether the views are complete, and `plenty` for each pixel of the image's side."""
    if plenty is None or not geometry.is_known:
        return False
    enough = max(_LEAST_PLENTY, nonnegative("plenty", plenty) * geometry.side)
    return geometry.views >= enough and missing_angle(geometry.plane) < _SMALL_WEDGE


def start_image(sinogram: Tensor, projector: Projector, weights: Tensor) -> Tensor:
    """A blurred filtered backprojection, scaled to fit the data."""
    image = softened(filtered_backprojection(sinogram, projector, weights))
    return image * _fit(projector.project(image), sinogram, weights)


def _fit(rays: Tensor, sinogram: Tensor, weights: Tensor) -> Tensor:
    """The factor on `rays` that brings them nearest to the data."""

    def products(own: Tensor, data: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        weighted = weights * own.double()
        return sums(weighted * data), sums(weighted * own)

    fit = torch.div(*blockwise(products, rays, sinogram, weights))
    return per_slice(fit.nan_to_num(0).clamp(min=0), rays).to(rays.dtype)


def grey_range(image: Tensor) -> Tensor:
    """Twice the typical value of the object, which neither air nor a few bright pixels move far."""

    def moments(part: Tensor) -> tuple[Tensor, Tensor]:
        squares = part.double().square()
        return sums(squares * part), sums(squares)

    cubes, squares = blockwise(moments, image)
    return per_slice((2 * cubes / squares).nan_to_num(0), image).to(image.dtype)


def sparsity(geometry: Geometry) -> tuple[float, float]:
    """Two numbers of about unit size: how many the views are, and how wide the missing wedge."""
    wedge = max(0, missing_angle(geometry.plane)) if geometry.is_known else 0
    return math.log(min(8, geometry.views_by_side / _USUAL_VIEWS)), wedge / 2


def softened(image: Tensor) -> Tensor:
    return blurred(image, _START_BLUR).clamp(min=0)
