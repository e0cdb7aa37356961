"""Give a method the room for an object that is wider or longer than the image."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.calibration.overview import reader_of
from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.memory import TooLargeError
from qct_torch.methods.traits import traits_of
from qct_torch.operators import view_ends
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.operators.ramp import bridged
from qct_torch.operators.tensors import in_true_shape
from qct_torch.orbits import VectorBeam
from qct_torch.reconstruction import truncation
from qct_torch.reconstruction.any_orbit import room_for, widened
from qct_torch.reconstruction.inputs import groups
from qct_torch.reconstruction.long_objects import long_part, part_of, slices_needed
from qct_torch.rounds.job import Estimate, Job, Step

G = TypeVar("G", bound=Geometry)

_LEAST_BINS = 16
_ROW_STEPS = 10
_AIR = 0.08  # of the largest line integral
_FEW = 0.9  # the quantile that passes over a few stray rays
_SPARE = 1.2  # on the object's estimated radius
# The grid grows by this many pixels at each border, or up to this side if that is more.
_MOST_MARGIN, _FREE_SIDE = 512, 2048


class Part(NamedTuple):
    """Slices as their method sees them.

    Attributes:
        extent: The radius allowed for, or 0 for the grid's.
        shape: That of the image which was asked for.
        below: The slices that a volume has gained before its first.
    """

    job: Job
    extent: float
    shape: tuple[int, ...]
    below: int = 0

    def inner(self, images: Tensor) -> Tensor:
        """A view of what was asked for."""
        for axis in (-2, -1):
            images = images.narrow(
                axis, (images.shape[axis] - self.shape[axis]) // 2, self.shape[axis]
            )
        return images.narrow(-3, self.below, self.shape[0]) if len(self.shape) == 3 else images

    def cropped(self, estimate: Estimate) -> Estimate:
        shape = self.job.projector.geometry.shape
        layers = {name: layer for name, layer in vars(estimate).items() if layer is not None}
        return Estimate(**{key: self.inner(in_true_shape(layers[key], shape)) for key in layers})

    def reporting(self) -> "Part":
        """With a callback that is shown only what was asked for."""
        if not (callback := self.job.callback):
            return self

        def report(step: Step) -> None:
            callback(replace(step, image=self.inner(step.image)))

        return self._replace(job=replace(self.job, callback=report))


def parts(whole: Job, method: Mapping[str, Any], extend: bool) -> Iterator[Part]:
    """The slices in order, in groups that fit in memory. Each slice decides its own room."""
    geometry, first = whole.projector.geometry, 0
    if isinstance(geometry, VectorBeam) and not traits_of(method).keeps_grid:
        for at in range(len(whole.sinogram)):
            yield from _parts_off_the_circle(whole.picked(slice(at, at + 1)), method, extend)
        return
    is_direct, own = traits_of(method).is_direct, range(geometry.slices)
    if traits_of(method).keeps_grid or not geometry.is_known:
        rooms = [(0.0, own)] * len(whole.sinogram)
    elif whole.gauge or not extend:
        rooms = [(whole.gauge.extent if whole.gauge else 0.0, own)] * len(whole.sinogram)
    else:
        slices = zip(whole.sinogram.detach(), whole.weights.detach(), strict=True)
        rooms = [_room(*rays, geometry, is_direct) for rays in slices]
    for (extent, needed), alike in groupby(rooms):
        run = whole.picked(slice(first, first := first + len(list(alike))))
        if needed != own:
            needed, rows = long_part(enlarged(geometry, extent), needed)
            run = part_of(run, needed, rows)
        tall = run.projector.geometry
        if extent and not is_direct:
            run = replace(run, projector=run.projector.kept_for(enlarged(tall, extent)))
        try:
            for job in groups(run, method):
                roomy = _with_room(job, tall, extent, method) if extent else job
                yield Part(roomy, extent, geometry.shape, -needed.start).reporting()
        except TooLargeError as error:
            if run.projector.geometry.shape == geometry.shape:
                raise
            raise TooLargeError(
                f"{error} The image was enlarged for a {'wide' if extent else 'long'} object; "
                "extend=false keeps its size."
            ) from error


def _parts_off_the_circle(job: Job, method: Mapping[str, Any], extend: bool) -> Iterator[Part]:
    geometry: Any = job.projector.geometry
    half = max(geometry.shape[-2:]) / 2
    if job.gauge:
        sides, ends = max(0, round(job.gauge.extent / geometry.pixel_size - half)), 0
    else:
        sides, ends, *_ = room_for(geometry, reader_of(job.sinogram[0], job.weights[0]), extend)
    if sides or ends:
        margins = (sides,) * 4 + (ends,) * 2 * geometry.is_volume
        start = None if job.start is None else functional.pad(job.start, margins)
        projector = job.projector.kept_for(widened(geometry, sides, ends))
        job = replace(job, projector=projector, start=start)
    extent = (half + sides) * geometry.pixel_size * bool(sides)
    for group in groups(job, method):
        yield Part(group, extent, geometry.shape, ends).reporting()


def _room(
    sinogram: Tensor, weights: Tensor, geometry: Geometry, is_direct: bool
) -> tuple[float, range]:
    """The radius to allow for, and the slices."""
    extent = extent_of(sinogram, weights, geometry, is_direct)
    if is_direct or not isinstance(geometry, ConeBeam):
        return extent, range(geometry.slices)
    roomy = enlarged(geometry, extent)
    return extent, slices_needed(roomy, lambda row: (sinogram[row], weights[row]))


def probed_rows(rows: int) -> list[int]:
    """Those that a volume is judged by. A base or a holder may show in the outermost alone."""
    return sorted({step * (rows - 1) // _ROW_STEPS for step in range(_ROW_STEPS + 1)})


def extent_of(sinogram: Tensor, weights: Tensor, geometry: Geometry, is_direct: bool) -> float:
    """The radius to allow for, in halves of the detector's reach; 0 if the grid will do."""
    if geometry.bins < _LEAST_BINS:
        return 0.0
    if geometry.is_volume:
        probed = [at for at in probed_rows(len(sinogram)) if weights[at].any()] or [0]
        return max(extent_of(sinogram[at], weights[at], geometry.plane, is_direct) for at in probed)
    views = truncation.sampled_views(geometry)
    sample = bridged(sinogram[views], weights[views] > 0)
    air = _AIR * sample.quantile(0.99).abs()
    ends = view_ends.end_values(sample) * sample.new_tensor(view_ends.open_ends(geometry))
    is_cut = ends.amax(-1).quantile(_FEW) > air
    beside = sample * sample.new_tensor(truncation.chords(geometry, views) == 0)
    if not (is_cut or (not is_direct and (beside > air).float().mean() > 0.005)):
        return 0.0
    reach = view_ends.reach(geometry)
    length = reach * _spacing(geometry)
    # A filter is misled by a cut even where the grid holds all of the object.
    misleads = is_direct and min(geometry.shape[-2:]) * geometry.pixel_size / 2 > _SPARE * length
    if not (misleads or truncation.overflows(sample, geometry)):
        return 0.0
    overhang = float(view_ends.overhangs(sample, geometry).amax(-1).quantile(_FEW))
    halves = math.ceil(2 * _SPARE * (1 + overhang / reach)) if is_cut else 2
    return min(halves / 2, view_ends.WIDEST) * length


def _with_room(job: Job, asked: Geometry, extent: float, method: Mapping[str, Any]) -> Job:
    """A direct method gets the continued views. Others start from their image, on a larger grid."""
    geometry, traits = job.projector.geometry, traits_of(method)
    if not traits.is_direct:
        extent = min(extent, max(geometry.shape[-2:]) * geometry.pixel_size / 2)
    bins = max(1, round(extent / _spacing(geometry) - view_ends.reach(geometry)))
    views, wider = view_ends.continued(bridged(job.sinogram, job.weights > 0), geometry, bins)
    if traits.is_direct:
        weights = torch.ones_like(views)
        return replace(
            job, sinogram=views, weights=weights, projector=job.projector.kept_for(wider)
        )
    start = None
    if "start" in traits.takes:
        views = views.detach() if traits.poses_qubos else views  # FBP with gradients rounds apart
        start = filtered_backprojection(views, wider, filter="hann").clamp(min=0)
        if job.start is not None:
            Part(job, extent, asked.shape).inner(start).copy_(job.start)
    return replace(job, start=start)


def enlarged(geometry: G, extent: float) -> G:
    """The same pixels and more around them, clear of a fan's source."""
    sides = np.array(geometry.shape[-2:])
    wanted = min(extent, 0.6 * geometry.focal_length) / geometry.pixel_size - sides / 2
    margins = np.ceil(wanted.clip(0, np.maximum(_MOST_MARGIN, (_FREE_SIDE - sides) / 2)))
    larger = (sides + 2 * margins).astype(int).tolist()
    if math.hypot(*larger) * geometry.pixel_size / 2 >= geometry.focal_length:
        return geometry
    return replace(geometry, shape=(*geometry.shape[:-2], *larger))


def _spacing(geometry: Geometry) -> float:
    return geometry.bin_size / geometry.magnification
