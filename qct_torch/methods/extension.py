"""Give a method the room for an object that is wider than the detector or the image."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.memory import TooLargeError
from qct_torch.methods import overflow
from qct_torch.methods.intake import groups
from qct_torch.methods.job import Estimate, Job, Step
from qct_torch.methods.traits import traits_of
from qct_torch.operators import truncation
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import bridged
from qct_torch.operators.tensors import folded, unfolded

_LEAST_BINS = 16
_AIR = 0.08  # of the largest line integral
_FEW = 0.9  # the quantile that passes over a few stray rays
_SPARE = 1.2  # on the object's estimated radius
# The grid grows by this many pixels at each border, or up to this side if that is more.
_MOST_MARGIN, _FREE_SIDE = 512, 2048

# Every batch of a volume uses the same matrices.
_PROJECTORS: WeakKeyDictionary[Projector, dict[Geometry, Projector]] = WeakKeyDictionary()


class Part(NamedTuple):
    """Slices as their method sees them. `extent` is the radius allowed for, or 0 for the grid's."""

    job: Job
    extent: float
    shape: tuple[int, ...]

    def cropped(self, estimate: Estimate) -> Estimate:
        if not self.extent:
            return estimate
        layers = {name: layer for name, layer in vars(estimate).items() if layer is not None}
        return Estimate(
            **{name: _inner(layer, self.job, self.shape) for name, layer in layers.items()}
        )


def parts(whole: Job, method: Mapping[str, Any], extend: bool) -> Iterator[Part]:
    """The slices in order, in groups that fit in memory. Each slice decides its own extent."""
    geometry, first = whole.projector.geometry, 0
    is_direct = traits_of(method).is_direct
    slices = zip(whole.sinogram.detach(), whole.weights, strict=True)
    if whole.gauge:
        extents = [whole.gauge.extent] * len(whole.sinogram)
    else:
        extents = [extent_of(*rays, geometry, is_direct) if extend else 0.0 for rays in slices]
    for extent, alike in groupby(extents):
        chosen = slice(first, first := first + len(list(alike)))
        start = None if whole.start is None else whole.start[chosen]
        run = replace(
            whole, sinogram=whole.sinogram[chosen], weights=whole.weights[chosen], start=start
        )
        if extent and not is_direct:
            run = replace(run, projector=_projector(run, enlarged(geometry, extent)))
        try:
            for job in groups(run, method):
                roomy = _with_room(job, geometry, extent, method) if extent else job
                yield Part(roomy, extent, geometry.shape)
        except TooLargeError as error:
            if is_direct or not extent:
                raise
            raise TooLargeError(
                f"{error} The image was enlarged for a wide object; extend=false keeps its size."
            ) from error


def extent_of(sinogram: Tensor, weights: Tensor, geometry: Geometry, is_direct: bool) -> float:
    """The radius to allow for, in halves of the detector's reach; 0 if the grid will do."""
    if geometry.bins < _LEAST_BINS:
        return 0.0
    if geometry.is_volume:
        rows = [unfolded(rays, geometry.sinogram_shape) for rays in (sinogram, weights)]
        probed = {int(share * len(rows[0])) for share in (0.3, 0.5, 0.7)}
        return max(extent_of(rows[0][at], rows[1][at], geometry.plane, is_direct) for at in probed)
    views = overflow.sampled_views(geometry)
    sample = bridged(sinogram[views], weights[views] > 0)
    air = _AIR * sample.quantile(0.99).abs()
    ends = truncation.end_values(sample) * sample.new_tensor(truncation.open_ends(geometry))
    is_cut = ends.amax(-1).quantile(_FEW) > air
    beside = sample * sample.new_tensor(overflow.chords(geometry, views) == 0)
    if not (is_cut or (not is_direct and (beside > air).float().mean() > 0.005)):
        return 0.0
    reach = truncation.reach(geometry)
    length = reach * _spacing(geometry)
    # A filter is misled by a cut even where the grid holds all of the object.
    misleads = is_direct and min(geometry.shape[-2:]) * geometry.pixel_size / 2 > _SPARE * length
    if not (misleads or overflow.overflows(sample, geometry)):
        return 0.0
    overhang = float(truncation.overhangs(sample, geometry).amax(-1).quantile(_FEW))
    halves = math.ceil(2 * _SPARE * (1 + overhang / reach)) if is_cut else 2
    return min(halves / 2, truncation.WIDEST) * length


def _with_room(job: Job, asked: Geometry, extent: float, method: Mapping[str, Any]) -> Job:
    """A direct method gets the continued views. Others start from their image, on a larger grid."""
    geometry, traits = job.projector.geometry, traits_of(method)
    if not traits.is_direct:
        extent = min(extent, max(geometry.shape[-2:]) * geometry.pixel_size / 2)
    bins = max(1, round(extent / _spacing(geometry) - truncation.reach(geometry)))
    rays, weights = (
        unfolded(part, geometry.sinogram_shape) for part in (job.sinogram, job.weights)
    )
    views, wider = truncation.continued(bridged(rays, weights > 0), geometry, bins)
    views = folded(views) if geometry.is_volume else views
    if traits.is_direct:
        weights = torch.ones_like(views)
        return replace(job, sinogram=views, weights=weights, projector=_projector(job, wider))
    start, callback = None, job.callback
    if "start" in traits.takes:
        start = filtered_backprojection(views, wider, filter="hann").clamp(min=0)
        if job.start is not None:
            _middle(unfolded(start, geometry.shape), asked.shape).copy_(
                unfolded(job.start, asked.shape)
            )

    def report(step: Step) -> None:
        if callback:
            callback(replace(step, image=_middle(step.image, asked.shape)))

    return replace(job, start=start, callback=report)


def _inner(images: Tensor, job: Job, shape: tuple[int, ...]) -> Tensor:
    geometry = job.projector.geometry
    middle = _middle(unfolded(images, geometry.shape), shape)
    return folded(middle) if geometry.is_volume else middle


def enlarged(geometry: Geometry, extent: float) -> Geometry:
    """The same pixels and more around them, clear of a fan's source."""
    sides = np.array(geometry.shape[-2:])
    wanted = min(extent, 0.6 * geometry.focal_length) / geometry.pixel_size - sides / 2
    margins = np.ceil(wanted.clip(0, np.maximum(_MOST_MARGIN, (_FREE_SIDE - sides) / 2)))
    larger = (sides + 2 * margins).astype(int).tolist()
    if math.hypot(*larger) * geometry.pixel_size / 2 >= geometry.focal_length:
        return geometry
    return replace(geometry, shape=(*geometry.shape[:-2], *larger))


def _projector(job: Job, geometry: Geometry) -> Projector:
    known = _PROJECTORS.setdefault(job.projector, {})
    if geometry not in known:
        known[geometry] = job.projector.with_geometry(geometry)
    return known[geometry]


def _spacing(geometry: Geometry) -> float:
    return geometry.bin_size / geometry.magnification


def _middle(images: Tensor, shape: tuple[int, ...]) -> Tensor:
    for axis in (-2, -1):
        images = images.narrow(axis, (images.shape[axis] - shape[axis]) // 2, shape[axis])
    return images
