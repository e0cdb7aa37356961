"""Filtered backprojection with the Ram-Lak filter, for fan and parallel beams."""

import math
import warnings

import torch
from torch import Tensor

from qct_torch.geometry import FanBeam, Geometry
from qct_torch.methods.job import Job
from qct_torch.operators.ramp import bridged, missing_angle, ramp_filtered

_SAMPLES_PER_CHUNK = 2**21
_NOTABLE_WEDGE = math.radians(2)


def fbp(job: Job) -> Tensor:
    geometry = job.projector.geometry
    if (missing := missing_angle(geometry)) > _NOTABLE_WEDGE:
        warnings.warn(
            f"The scan lacks {math.degrees(missing):.0f}° of the arc that FBP needs; "
            "the missing data will show as streaks and shading.",
            stacklevel=2,
        )
    return filtered_backprojection(bridged(job.sinogram, job.weights > 0), geometry)


def filtered_backprojection(sinogram: Tensor, geometry: Geometry) -> Tensor:
    """(slices, views, bins) to (slices, rows, cols); linear and differentiable."""
    # The filter's tails reach past the detector, and pixels out there need them.
    filtered, geometry = ramp_filtered(sinogram, geometry, margin=geometry.bins // 2 + 1)
    rows, cols = geometry.shape
    x = sinogram.new_tensor(range(cols)).sub((cols - 1) / 2) * geometry.pixel_size
    y = sinogram.new_tensor(range(rows)).sub((rows - 1) / 2)[:, None] * -geometry.pixel_size
    angles = sinogram.new_tensor(geometry.angles)[:, None, None]
    image = sinogram.new_zeros(len(sinogram), rows, cols)
    count = max(1, _SAMPLES_PER_CHUNK // image.numel())
    for views, angle in zip(filtered.split(count, 1), angles.split(count), strict=True):
        across = x * angle.cos() + y * angle.sin()
        nearness = torch.ones_like(angle)
        if isinstance(geometry, FanBeam):
            nearness = 1 / (1 + (y * angle.cos() - x * angle.sin()) / geometry.source_distance)
        bins = across * nearness * (geometry.magnification / geometry.bin_size) + geometry.offset
        grid = torch.stack([bins * (2 / geometry.bins), torch.zeros_like(bins)], -1)
        lines = views.transpose(0, 1)[:, :, None]
        samples = torch.nn.functional.grid_sample(lines, grid, align_corners=False)
        image = image + (samples * nearness[:, None].square()).sum(0)
    return image
