"""Coarser and thinner copies of a scan, on which rounds are cheap."""

import math
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.job import Job
from qct_torch.methods.ray_model import unit_mean
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import folded, unfolded
from qct_torch.qubo.data_term import DataTerm

_COARSEST_SIDE = 160
_LEAST_VIEWS = 32
_VIEWS_BY_SIDE = 0.25

# Every batch of a volume uses the same matrices.
_PROJECTORS: WeakKeyDictionary[Projector, dict[Geometry, Projector]] = WeakKeyDictionary()


class Tier(NamedTuple):
    """A scan as one grid sees it. `fineness` is how many of its pixels span a coarsest one."""

    data: DataTerm
    sinogram: Tensor
    fineness: int

    @property
    def geometry(self) -> Geometry:
        return self.data.projector.geometry


def tiers(job: Job) -> list[Tier]:
    """From the coarsest grid to the job's own, with pixels that halve from each to the next."""
    side = max(job.projector.geometry.shape[-2:])
    halvings = max(0, math.ceil(math.log2(side / _COARSEST_SIDE)))
    return [
        Tier(*_coarsened(job, 2**power), 2 ** (halvings - power))
        for power in range(halvings, -1, -1)
    ]


def resampled(images: Tensor, source: Geometry, target: Geometry) -> Tensor:
    """Linear interpolation between two grids with one centre. Volumes are folded."""
    if (source.shape, source.pixel_size) == (target.shape, target.pixel_size):
        return images
    images = unfolded(images, source.shape)
    for axis in (-2, -1) if source.slices == target.slices else (-3, -2, -1):
        count, last = target.shape[axis], source.shape[axis] - 1
        places = torch.arange(count, device=images.device) - (count - 1) / 2
        places = (places * target.pixel_size / source.pixel_size + last / 2).clamp(0, last)
        share = places.frac().to(images.dtype).view(-1, *[1] * (-1 - axis))
        near, far = (images.index_select(axis, at.long()) for at in (places, places.ceil()))
        images = near + share * (far - near)
    return folded(images) if target.is_volume else images


def _coarsened(job: Job, factor: int) -> tuple[DataTerm, Tensor]:
    full = job.projector.geometry
    rows, cols = (math.ceil(side / factor) for side in full.shape[-2:])
    kept = _even_views(full, max(_LEAST_VIEWS, int(_VIEWS_BY_SIDE * max(rows, cols))))
    changes: dict[str, Any] = {"shape": (*full.shape[:-2], rows, cols)}
    joined = {}  # by the rays' axis: how many become one
    lines = {-1: ("bins", "bin_size", "offset")}
    if isinstance(full, ConeBeam):  # a stack keeps its slices, since no ray joins them
        lines[-3] = ("detector_rows", "row_size", "row_offset")
        changes["shape"] = (math.ceil(full.slices / factor), rows, cols)
        changes["slice_offset"] = full.slice_offset / factor
    for axis, keys in lines.items():
        count, size, offset = (getattr(full, key) for key in keys)
        in_a_pixel = factor * full.pixel_size * full.magnification / size
        joined[axis] = pooled = 1 if factor == 1 else min(count, max(1, round(in_a_pixel)))
        padding = -count % pooled
        coarser = (count + padding) // pooled, pooled * size, (offset - padding / 2) / pooled
        changes |= zip(keys, coarser, strict=True)
    geometry = replace(full, pixel_size=factor * full.pixel_size, **changes).with_views(kept)

    def pool(rays: Tensor) -> Tensor:
        rays = unfolded(rays[:, kept], full.sinogram_shape)
        for axis, pooled in joined.items():
            line = rays.movedim(axis, -1)
            line = functional.pad(line, (0, -line.shape[-1] % pooled))
            rays = line.unflatten(-1, (-1, pooled)).sum(-1).movedim(-1, axis)
        return folded(rays) if full.is_volume else rays

    measured = (job.weights > 0).to(job.weights)
    sinogram = pool(job.sinogram * measured) / pool(measured).clamp(min=1)
    projector = job.projector
    if geometry != full:
        known = _PROJECTORS.setdefault(projector, {})
        if geometry not in known:
            known[geometry] = projector.with_geometry(geometry, None if factor == 1 else "strip")
        projector = known[geometry]
    weights = slices_last(unit_mean(pool(job.weights)))
    return DataTerm(projector, weights), slices_last(sinogram)


def _even_views(geometry: Geometry, most: int) -> list[int]:
    """Both ends of the arc are kept: on a narrow one they say the most."""
    order = np.argsort(geometry.angles, kind="stable")
    places = np.linspace(0, geometry.views - 1, min(most, geometry.views)).round().astype(int)
    return sorted(order[places].tolist())
