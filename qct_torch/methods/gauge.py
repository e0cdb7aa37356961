"""Measure once what the slabs of a volume would each judge differently."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from qct_torch.config import options
from qct_torch.methods.calibration import start_image
from qct_torch.methods.extension import extent_of, parts, probed_rows
from qct_torch.methods.job import Gauge, Job
from qct_torch.methods.traits import traits_of
from qct_torch.methods.volume_parts import RowReader
from qct_torch.operators.projector import Projector
from qct_torch.priors.noise import measured_noise

_STEPS = 20  # between the detector's first and last row
_NOISE_VIEWS = 64


def measured_gauge(
    read: RowReader,
    rows: int,
    plane: Projector,
    extend: bool,
    is_direct: bool,
) -> Gauge:
    """From a few detector rows, each taken for the scan of a slice.

    Args:
        is_direct: The method needs only the extent.
    """
    wide = set(probed_rows(rows))
    probed = wide if is_direct else {step * (rows - 1) // _STEPS for step in range(_STEPS + 1)}
    extent, cubes, squares, samples = 0.0, 0.0, 0.0, []
    thin = plane.stacked(1).folded  # a volume starts from another FBP than a slice does
    for row in sorted(probed):
        rays, weights = (part[None] for part in read(row))
        if not weights.any():
            continue
        if extend and row in wide:
            extent = max(extent, extent_of(rays[0], weights[0], plane.geometry, is_direct))
        if not is_direct:
            image = start_image(rays * (weights > 0), thin, weights).double()
            cubes, squares = cubes + float((image**3).sum()), squares + float((image**2).sum())
            samples.append(torch.stack([rays[:, :_NOISE_VIEWS], weights[:, :_NOISE_VIEWS]]))
    if not squares:
        return Gauge(extent)
    rays, weights = torch.cat(samples, 2)[:, 0]
    noise = measured_noise(rays, weights, max(plane.geometry.shape))
    return Gauge(extent, 2 * cubes / squares, noise.level, noise.growth, noise.correlation)


def judged(gauge: Gauge, part: Job, method: Mapping[str, Any]) -> Gauge:
    """The gauge with the verdict on a part of the volume, by a method that gives one."""
    verdict = traits_of(method).verdict
    assert verdict is not None
    roomy = next(parts(replace(part, gauge=gauge), method, extend=True)).job
    return replace(gauge, verdict=verdict(roomy, options(method)))
