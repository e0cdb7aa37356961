"""Fit a volume's batch to the memory, and tell what a long run will take."""

import math
import time

import torch

from qct_torch.kernels.lanes import WIDTHS
from qct_torch.methods.cost import widest_batch, working_bytes
from qct_torch.runs.slabs import Plan
from qct_torch.runs.slabwise import Slabwise
from qct_torch.runs.slicewise import Slicewise
from qct_torch.runs.team import Team

# Python with torch and numba.
_PROGRAM_BYTES = 0.45e9
# In pixels × views × passes × batches: some ten seconds on a laptop.
_LONG = 1e10
_LARGE_BYTES = 1e9
_PROBED_VIEWS = 64


def fitted_batch(work: Slicewise, team: Team) -> int:
    """The widest batch that fits in every process and leaves none of them idle."""
    sharing, share = team.count_on_machine(), math.ceil(work.slices / team.size)
    widths = team.each(
        lambda: widest_batch(work.cost, work.projector, work.dtype, team.device, sharing)
    )
    if team.size > 1:
        widths.append(max(width for width in WIDTHS if width <= share))
    return min(widths)


def fitted_plan(work: Slabwise, most: int | None, team: Team) -> Plan:
    """The slabs that fit in every process."""
    sharing = team.count_on_machine()
    plans = team.each(lambda: work.fitted_plan(most, sharing))
    cores, depths, binnings = zip(*plans, strict=True)
    return Plan(min(cores), min(depths), max(binnings))


def forecast(work: Slicewise, width: int, turns: int, device: torch.device) -> str | None:
    """For one process that takes `turns` batches of `width` slices. None if that is little."""
    projector, images = work.largest_call(width)
    cost, geometry = work.cost, projector.geometry
    size = working_bytes(cost, projector, images, work.dtype, device)
    # Another solver's time has nothing to do with the projector's.
    passes = turns * (cost.passes or 0) * work.solver.is_quick
    is_long = passes * math.prod(geometry.shape) * geometry.views > _LONG
    if not (is_long or (turns and size > _LARGE_BYTES)):
        return None
    needs = f"{(size + _PROGRAM_BYTES) / 1e9:.1f} GB of memory a process"
    if passes:
        needs = f"{_duration(passes * _seconds_a_pass(work, width, device))} and {needs}"
    unit = "slab" if geometry.is_volume else "batch"
    return f"Rough estimate: {needs}, at {width} slice{'s' * (width > 1)} a {unit}"


def _seconds_a_pass(work: Slicewise, width: int, device: torch.device) -> float:
    projector, images = work.largest_call(width)
    geometry = projector.geometry
    views = list(range(0, geometry.views, math.ceil(geometry.views / _PROBED_VIEWS)))
    probe = projector.with_geometry(geometry.with_views(views))
    rays = torch.ones(images, *probe.ray_shape, dtype=work.dtype, device=device)
    seconds = []
    for _ in range(3):  # the first loads the kernels, and any may be disturbed
        began = time.perf_counter()
        float(probe.project(probe.backproject(rays)).sum())  # which waits for a GPU
        seconds.append(time.perf_counter() - began)
    return min(seconds) / 2 * geometry.views / len(views)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds / 10) * 10} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
