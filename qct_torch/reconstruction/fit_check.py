"""Warn when an image does not explain its data.

A large residual alone proves little: FBP's streaks leave one on a sound scan. So a doubt is settled
by fitting a coarse image to the same rays, which succeeds only if they suit the geometry.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.geometry import Geometry, SureRadians, spread
from qct_torch.methods.traits import traits_of
from qct_torch.operators.binning import binned, pooled, pooled_mean
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import bridged
from qct_torch.rounds.job import Job

_PROBED_VIEWS, _FITTED_VIEWS = 12, 36
_COARSE_SIDE = 40
_LEAST_BINS = 8
_STEPS = 100
# Misfits, as shares of the data's norm, beyond what noise accounts for.
_DOUBTFUL, _INCONSISTENT, _UNFINISHED = 0.005, 0.05, 0.7
_MUCH_BETTER = 0.4
_NOISE_MARGIN = 2.0
_WITHIN_SIGMA = 0.68
_LOST_DETAIL = 0.1  # the most of a point's power that the coarse grid misses
_LEAST_SIGNAL = 4.0  # over the noise's power; below it, a slice is taken for air
_CAUSES = (
    "Likely causes: the centre of rotation (offset= counts bins from the detector's middle, not "
    "from its edge); the angles' unit, arc or direction; the beam, distances or bin size; data of "
    "the wrong sign, or counts taken for line integrals (signal=); an object that reaches outside "
    "the image (size=, pixel_size=); views and bins swapped (transpose=true); frames out of order; "
    "movement of the sample or stage; too few rounds or iterations."
)


class PoorFitWarning(UserWarning):
    """Its text holds no figure, so that a volume's batches show it once."""


@torch.no_grad()
def warn_of_poor_fit(job: Job, images: Tensor, method: Mapping[str, Any], extent: float) -> None:
    """Judge the slice that fits worst. `extent` is the radius that it was extended to."""
    geometry = job.projector.geometry
    if geometry.bins < _LEAST_BINS or not geometry.is_known:
        return
    if geometry.is_volume:
        if (planes := _planes(job, images)) is not None:
            warn_of_poor_fit(*planes, method, extent)
        return
    probe = _Rays(geometry, job.sinogram, job.weights, _PROBED_VIEWS)
    projector = job.projector.with_views(probe.views)
    projected = projector(images.to(job.sinogram).reshape(-1, *geometry.shape))
    excess = probe.excess(probe.pooled(projected))
    worst = int(excess.argmax())
    misfit = float((excess / probe.power)[worst].sqrt())
    if not misfit > _DOUBTFUL:
        return
    rays = _Rays(geometry, job.sinogram[worst, None], job.weights[worst, None], _FITTED_VIEWS)
    # Neither a direct method's image nor a part cut from a larger one is meant to fit all rays.
    traits = traits_of(method)
    should_fit = ("start" in traits.takes or traits.poses_qubos) and not extent
    coarse = rays.coarse_geometry(None if should_fit else extent)
    least = rays.least_misfit(coarse)
    others = _mistakes(coarse) if least > _DOUBTFUL else ()
    goal = _MUCH_BETTER * min(least, misfit)
    hint = next((hint for hint, other in others if rays.least_misfit(other, 1) < goal), "")
    is_unfinished = misfit > _UNFINISHED and should_fit and method.get("rounds") != 0
    if hint or is_unfinished or min(least, misfit) > _INCONSISTENT:
        hint = hint and f"They fit far better {hint}. "
        message = f"The image does not explain its data: the fit is poor. {hint}{_CAUSES}"
        warnings.warn(message, PoorFitWarning, stacklevel=4)


def _planes(job: Job, images: Tensor) -> tuple[Job, Tensor] | None:
    """The parts of volumes that are scans of one slice: a cone has one, in the orbit's plane."""
    geometry = job.projector.geometry
    layers = [job.sinogram, job.weights, images.reshape(-1, *geometry.shape)]
    slice_centre, row_centre, _, convergence = geometry.axial
    if convergence:
        across = np.arange(geometry.bins) - (geometry.bins - 1) / 2 - geometry.offset
        cone: Any = geometry
        rows = row_centre - math.tan(cone.tilt) * across * cone.bin_size / cone.row_size
        places = list(zip(layers, (rows, rows, np.array([slice_centre])), strict=True))
        if not all(0 <= at.mean() <= layer.shape[1] - 1 for layer, at in places):
            return None
        layers = [_between_layers(*own) for own in places]
    sinogram, weights, images = (layer.reshape(-1, *layer.shape[-2:]) for layer in layers)
    projector = Projector(geometry.plane, job.projector.kernel)
    return replace(job, sinogram=sinogram, weights=weights, projector=projector), images


def _between_layers(layers: Tensor, places: np.ndarray) -> Tensor:
    """Interpolate along axis 1, at a place for each entry of the last axis."""
    at = layers.new_tensor(places).clamp(0, layers.shape[1] - 1)
    low, high = (layers.gather(1, end.long().expand_as(layers[:, :1])) for end in (at, at.ceil()))
    return low.lerp(high, at.frac())


def _mistakes(geometry: Geometry) -> Iterator[tuple[str, Geometry]]:
    """Usual mistakes, undone. They show even in a round object, which fits almost any angles."""
    angles = np.array(geometry.angles)
    factors = {}
    if geometry.convergence:
        factors["with the angles negated"] = -1.0
    if np.ptp(angles) <= math.radians(2 * math.pi):
        factors["if the angles given as degrees are radians"] = math.degrees(1)
    if np.ptp(angles) > 4 * math.pi:
        factors["if the angles given as radians are degrees"] = math.radians(1)
    for hint, factor in factors.items():
        yield hint, replace(geometry, angles=SureRadians(factor * angles))


class _Rays:
    """A few views, in wide bins that average out noise, streaks and the pixels' corners."""

    def __init__(self, geometry: Geometry, sinogram: Tensor, weights: Tensor, views: int) -> None:
        self.geometry = geometry
        order = np.argsort(np.mod(geometry.angles, 2 * math.pi))
        self.views = order[spread(geometry.views, views)].tolist()
        self.width = math.ceil(geometry.bins / _COARSE_SIDE)
        weights = weights[..., self.views, :].cpu().double()
        self.usable = weights > 0
        rays = bridged(sinogram[..., self.views, :].cpu().double(), self.usable)
        self.values = self._binned(rays)
        variances = self._binned(torch.where(self.usable, 1 / weights, 0))
        is_full = pooled(self.usable.double(), self.width) > 0.75 * self.width
        self.gains = torch.where(is_full, variances.rsqrt(), 0)
        self.power = _power(self._weighed(self.values))
        # With every other sign flipped the object cancels, and the noise stays as strong.
        signs = 1 - 2 * (torch.arange(geometry.bins, device="cpu") % 2)
        left = self._weighed(self._binned(rays * signs)).flatten(1).square()
        self.noise = left.quantile(_WITHIN_SIGMA, 1) * left.shape[1]  # sharp edges do not cancel
        roughness = _power((rays * weights.sqrt()).diff(n=2)) / 6
        self.shows_object = _power(rays * weights.sqrt()) > _LEAST_SIGNAL * roughness

    def pooled(self, rays: Tensor) -> Tensor:
        return self._binned(bridged(rays.cpu().double(), self.usable))

    def excess(self, projected: Tensor, margin: float = _NOISE_MARGIN) -> Tensor:
        """Each slice's squared misfit beyond its noise."""
        misfit = _power(self._weighed(projected - self.values))
        return (misfit - margin * self.noise).clamp(min=0) * self.shows_object

    def coarse_geometry(self, radius: float | None) -> Geometry:
        """On the image's area or, given a radius, on one that holds it and all that is seen."""
        fine = self.geometry.with_views(self.views)
        extent = np.array(fine.shape[-2:]) * fine.pixel_size
        if radius is not None:
            seen = (fine.bins + 2 * abs(fine.offset)) * fine.bin_size / fine.magnification
            extent = np.maximum(extent, min(max(1.25 * seen, 2 * radius), 0.8 * fine.focal_length))
        pixel_size = extent.max() / _COARSE_SIDE
        shape = np.ceil(extent / pixel_size - 1e-6).astype(int)
        clear = 0.999 * fine.focal_length / (math.hypot(*shape) / 2)
        return replace(binned(fine, 1, self.width), shape=shape, pixel_size=min(pixel_size, clear))

    def least_misfit(self, geometry: Geometry, margin: float = _NOISE_MARGIN) -> float:
        """What the best image without negative values leaves, by accelerated gradient steps."""
        projector = Projector(geometry, "strip", "sparse")  # tiny, and with no kernel to compile

        def gradient(errors: Tensor) -> Tensor:
            return projector.backproject(self.gains * _blurred(self._weighed(errors)))

        image = ahead = self.values.new_zeros(1, *geometry.shape)
        curvature = gradient(projector.project(image + 1))
        step = torch.where(curvature > 0, 1 / curvature, 0)
        for done in range(_STEPS):
            moved = (ahead - step * gradient(projector.project(ahead) - self.values)).clamp(min=0)
            image, ahead = moved, moved + done / (done + 3) * (moved - image)
        left = self.excess(projector.project(image), margin) / self.power
        fineness = _power(self._weighed(self.values).diff(n=2)) / self.power  # near 1 for a point
        return float((left - _LOST_DETAIL * fineness**1.5).clamp(min=0).sqrt())

    def _binned(self, rays: Tensor) -> Tensor:
        return pooled_mean(rays, torch.ones_like(rays), self.width)

    def _weighed(self, rays: Tensor) -> Tensor:
        return _blurred(self.gains * rays)


def _blurred(rays: Tensor) -> Tensor:
    padded = functional.pad(rays, (1, 1))
    return padded[..., :-2] + 2 * rays + padded[..., 2:]


def _power(rays: Tensor) -> Tensor:
    return rays.flatten(1).square().sum(1)
