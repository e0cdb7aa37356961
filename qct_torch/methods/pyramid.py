"""Coarser and thinner copies of a scan, on which rounds are cheap."""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.geometry import Geometry
from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.calibration import unit_mean
from qct_torch.methods.job import Job
from qct_torch.operators.projector import Projector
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
    halvings = max(0, math.ceil(math.log2(max(job.projector.geometry.shape) / _COARSEST_SIDE)))
    return [
        Tier(*_coarsened(job, 2**power), 2 ** (halvings - power))
        for power in range(halvings, -1, -1)
    ]


def resampled(images: Tensor, source: Geometry, target: Geometry) -> Tensor:
    """Bilinear interpolation between two grids that are centred on the axis."""
    if (source.shape, source.pixel_size) == (target.shape, target.pixel_size):
        return images
    for axis in (-2, -1):
        count, last = target.shape[axis], source.shape[axis] - 1
        places = torch.arange(count, device=images.device) - (count - 1) / 2
        places = (places * target.pixel_size / source.pixel_size + last / 2).clamp(0, last)
        share = places.frac().to(images.dtype).view(-1, *[1] * (-1 - axis))
        near, far = (images.index_select(axis, at.long()) for at in (places, places.ceil()))
        images = near + share * (far - near)
    return images


def _coarsened(job: Job, factor: int) -> tuple[DataTerm, Tensor]:
    full = job.projector.geometry
    rows, cols = (math.ceil(side / factor) for side in full.shape)
    kept = _even_views(full, max(_LEAST_VIEWS, int(_VIEWS_BY_SIDE * max(rows, cols))))
    pixel_in_bins = factor * full.pixel_size * full.magnification / full.bin_size
    pooled = 1 if factor == 1 else min(full.bins, max(1, round(pixel_in_bins)))
    padding = -full.bins % pooled
    geometry = replace(
        full,
        shape=(rows, cols),
        pixel_size=factor * full.pixel_size,
        bins=(full.bins + padding) // pooled,
        bin_size=pooled * full.bin_size,
        offset=(full.offset - padding / 2) / pooled,
    ).with_views(kept)

    def pool(rays: Tensor) -> Tensor:
        return functional.pad(rays[:, kept], (0, padding)).unflatten(2, (-1, pooled)).sum(3)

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
