"""Coarser and thinner copies of a scan, on which rounds are cheap."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.kernels.lanes import slices_last
from qct_torch.operators.binning import binned, pooled, pooled_mean
from qct_torch.qubo.data_term import DataTerm, unit_mean
from qct_torch.rounds.job import Job

_COARSEST_SIDE = 160
_LEAST_VIEWS = 32
_VIEWS_BY_SIDE = 0.25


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
    side = max((geometry := job.projector.geometry).shape[-2:])
    halvings = max(0, math.ceil(math.log2(side / _COARSEST_SIDE))) * geometry.is_known
    return [
        Tier(*_coarsened(job, 2**power), 2 ** (halvings - power))
        for power in range(halvings, -1, -1)
    ]


def _coarsened(job: Job, factor: int) -> tuple[DataTerm, Tensor]:
    projector, sinogram, weights = job.projector, job.sinogram, job.weights
    bins = rows = 1
    if (full := projector.geometry).is_known:
        shadow = factor * full.pixel_size * full.magnification * (factor > 1)
        bins = min(full.bins, max(1, round(shadow / full.bin_size)))
        if isinstance(full, ConeBeam):
            rows = min(full.detector_rows, max(1, round(shadow / full.row_size)))
        coarse = binned(full, factor, bins, rows)
        # Both ends of the arc are kept: on a narrow one they say the most.
        most = max(_LEAST_VIEWS, int(_VIEWS_BY_SIDE * max(coarse.shape[-2:])))
        kept = np.sort(full.spread_views(most))
        sinogram, weights = sinogram[..., kept, :], weights[..., kept, :]
        projector = projector.kept_for(coarse.with_views(kept), None if factor == 1 else "strip")
    data = DataTerm(projector, slices_last(unit_mean(pooled(weights, bins, rows))))
    return data, slices_last(pooled_mean(sinogram, weights, bins, rows))
