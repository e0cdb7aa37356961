"""Measure once what the slabs of a volume would each judge differently.

A few detector rows are each taken for the scan of a slice.
"""

import math

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.methods.default.start import start_image
from qct_torch.operators.binning import binned, pooled, pooled_mean
from qct_torch.operators.projector import Projector
from qct_torch.priors.noise import measured_noise
from qct_torch.reconstruction.enlarged_grid import extent_of, probed_rows
from qct_torch.reconstruction.long_objects import RowReader
from qct_torch.rounds.job import Gauge

_STEPS = 20  # between the detector's first and last row
_NOISE_VIEWS = 64
_MOST_WORK = 2**25  # pixels × views; a larger slice shows its grey range when binned


def measured_extent(read: RowReader, rows: int, plane: Geometry, is_direct: bool) -> float:
    probes = (read(row) for row in probed_rows(rows))
    return max((extent_of(*own, plane, is_direct) for own in probes if own[1].any()), default=0.0)


def measured_gauge(read: RowReader, rows: int, plane: Projector, extent: float) -> Gauge:
    cubes, squares, samples = 0.0, 0.0, []
    geometry = plane.geometry
    step = math.ceil((math.prod(geometry.shape) * geometry.views / _MOST_WORK) ** (1 / 3))
    coarse = binned(geometry, step, step).with_views(slice(None, None, step))
    thin = plane.with_geometry(coarse).stacked(1)  # a volume starts from another FBP than a slice

    def start(rays: Tensor, weights: Tensor) -> Tensor:
        rays, weights = rays[None, None, ::step], weights[None, None, ::step]
        return start_image(pooled_mean(rays, weights, step), thin, pooled(weights, step)).double()

    for row in sorted({at * (rows - 1) // _STEPS for at in range(_STEPS + 1)}):
        rays, weights = read(row)
        if weights.any():
            image = start(rays, weights)
            cubes, squares = cubes + float((image**3).sum()), squares + float((image**2).sum())
            samples.append(torch.stack([rays[:_NOISE_VIEWS], weights[:_NOISE_VIEWS]]))
    if not squares:
        return Gauge(extent)
    rays, weights = torch.cat(samples, 1)
    noise = measured_noise(rays, weights, max(geometry.shape))
    return Gauge(extent, 2 * cubes / squares, noise.level, noise.growth, noise.correlation)
