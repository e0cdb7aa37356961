"""Measure once what the slabs of a volume would each judge differently."""

import torch

from qct_torch.methods.default.start import start_image
from qct_torch.operators.projector import Projector
from qct_torch.priors.noise import measured_noise
from qct_torch.reconstruction.enlarged_grid import extent_of, probed_rows
from qct_torch.reconstruction.long_objects import RowReader
from qct_torch.rounds.job import Gauge

_STEPS = 20  # between the detector's first and last row
_NOISE_VIEWS = 64


def measured_gauge(
    read: RowReader, rows: int, plane: Projector, extend: bool, is_direct: bool
) -> Gauge:
    """From a few detector rows, each taken for the scan of a slice.

    Args:
        is_direct: The method needs only the extent.
    """
    wide = set(probed_rows(rows))
    probed = wide if is_direct else {step * (rows - 1) // _STEPS for step in range(_STEPS + 1)}
    extent, cubes, squares, samples = 0.0, 0.0, 0.0, []
    thin = plane.stacked(1)  # a volume starts from another FBP than a slice does
    for row in sorted(probed):
        rays, weights = (part[None] for part in read(row))
        if not weights.any():
            continue
        if extend and row in wide:
            extent = max(extent, extent_of(rays[0], weights[0], plane.geometry, is_direct))
        if not is_direct:
            image = start_image((rays * (weights > 0))[None], thin, weights[None]).double()
            cubes, squares = cubes + float((image**3).sum()), squares + float((image**2).sum())
            samples.append(torch.stack([rays[:, :_NOISE_VIEWS], weights[:, :_NOISE_VIEWS]]))
    if not squares:
        return Gauge(extent)
    rays, weights = torch.cat(samples, 2)[:, 0]
    noise = measured_noise(rays, weights, max(plane.geometry.shape))
    return Gauge(extent, 2 * cubes / squares, noise.level, noise.growth, noise.correlation)
