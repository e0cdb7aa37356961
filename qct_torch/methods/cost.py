"""The memory that a batch of slices takes, and the widest batch that fits."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from qct_torch import memory
from qct_torch.checks import whole, within
from qct_torch.geometry import Geometry
from qct_torch.kernels.lanes import WIDTHS, lanes_for
from qct_torch.methods.calibration import has_plenty
from qct_torch.methods.job import Job
from qct_torch.methods.traits import Cost
from qct_torch.operators.projector import Projector
from qct_torch.priors.nonlocal_tv import ball_offsets

# The share of the free memory that a chosen batch may take: the estimate is not exact.
SHARE = 0.8
_TYPICAL_ROUNDS, _TYPICAL_WITH_PLENTY = 28, 8
_PASSES_A_ROUND = 5
_FOR_EXTRAS = 30  # images: a network's inputs and outputs, or an uncertainty map's


def qubo_cost(options: Mapping[str, Any], geometry: Geometry) -> Cost:
    within("radius", options["radius"], 1, 5)
    typical = (
        _TYPICAL_WITH_PLENTY if has_plenty(geometry, options.get("plenty")) else _TYPICAL_ROUNDS
    )
    rounds = min(whole("rounds", options["rounds"], least=0), typical)
    edges = len(ball_offsets(options["radius"], geometry.slices))
    images, sinograms = 50 + 4 * edges, 50
    if geometry.is_volume:
        # Measured peaks: 105 floats a voxel while withheld views judge it, and 20 a ray beside the
        # scan, or 40 with a tilt.
        images, sinograms = 46 + 3 * edges, 45 if getattr(geometry, "tilt", 0) else 30
    if options.get("prior") is not None or options.get("uncertainty"):
        images += _FOR_EXTRAS
    return Cost(images=images, sinograms=sinograms, passes=_PASSES_A_ROUND * (rounds + 1))


def working_bytes(
    cost: Cost, projector: Projector, slices: int, dtype: torch.dtype, device: torch.device
) -> float:
    """Host memory for `slices` at a time. An idle lane takes as much as a used one."""
    geometry = projector.geometry
    lanes = (slices if geometry.is_volume else len(lanes_for(slices))) * (device.type == "cpu")
    return array_bytes(cost, geometry, dtype) * lanes + projector.bytes_to_build(device)


def widest_batch(
    cost: Cost, projector: Projector, dtype: torch.dtype, device: torch.device, processes: int = 1
) -> int:
    """The most slices at a time for each of a machine's `processes`, and at least 1."""
    for width in () if projector.geometry.is_volume else WIDTHS[:0:-1]:
        if memory.fits(processes * working_bytes(cost, projector, width, dtype, device) / SHARE):
            return width
    return 1


def require_memory(job: Job, cost: Cost) -> None:
    rays, projector, geometry = job.sinogram, job.projector, job.projector.geometry
    memory.require(
        working_bytes(cost, projector, len(rays), rays.dtype, rays.device),
        "Reconstructing {} slice(s) of {}x{} pixels".format(
            len(rays) * geometry.slices, *geometry.plane.shape
        ),
        "Reduce the image size, the number of views or the slices in a batch."
        + " The command qct reconstruct cuts a volume into slabs." * geometry.is_volume,
    )


def require_arrays(cost: Cost, geometry: Geometry, dtype: torch.dtype) -> None:
    """For one slice. A matrix is checked when it is built, which not every method does."""
    memory.require(
        array_bytes(cost, geometry, dtype),
        f"An image of size {'×'.join(map(str, geometry.shape))} from {geometry.views} views of "
        f"{geometry.bins} bins",
        "Reduce the size, the views or the bins.",
    )


def array_bytes(cost: Cost, geometry: Geometry, dtype: torch.dtype) -> float:
    pixels, rays = math.prod(geometry.shape), math.prod(geometry.sinogram_shape)
    return (cost.images * pixels + cost.sinograms * rays) * dtype.itemsize
