"""Measure once what the slabs of a volume would each judge differently."""

from collections.abc import Callable

import torch
from torch import Tensor

from qct_torch.methods.calibration import start_image
from qct_torch.methods.extension import extent_of
from qct_torch.methods.job import Gauge
from qct_torch.operators.projector import Projector
from qct_torch.priors.noise import noise_level

_STEPS = 20  # between the detector's first and last row
_STEPS_OF_EXTENT = (6, 10, 14)  # the rows that a whole volume is judged by
_NOISE_VIEWS = 64


def measured_gauge(
    read: Callable[[int], tuple[Tensor, Tensor]],
    rows: int,
    plane: Projector,
    extend: bool,
    is_direct: bool,
) -> Gauge:
    """From a few detector rows, each taken for the scan of a slice.

    Args:
        read: Gives a row's sinogram and weights, as (1, views, bins).
        is_direct: The method needs only the extent.
    """
    wide = {step * rows // _STEPS for step in _STEPS_OF_EXTENT}
    probed = wide if is_direct else {step * rows // _STEPS for step in range(1, _STEPS)}
    extent, cubes, squares, samples = 0.0, 0.0, 0.0, []
    thin = plane.stacked(1).folded  # a volume starts from another FBP than a slice does
    for row in sorted(probed):
        rays, weights = read(row)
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
    return Gauge(extent, 2 * cubes / squares, float(noise_level(*torch.cat(samples, 2))))
