"""Tell how a scan was read, what is done to it, and what a long run will take."""

import math
import time
from collections.abc import Mapping
from typing import Any

import torch

from qct_torch.volumes.runner import Runner

_OWN_LINES = {"read": "Scan", "axis": "Axis", "calibration": "Calibration"}
_MOST_LISTED = 6
# Python with torch and numba.
_PROGRAM_BYTES = 0.45e9
# In pixels × views × passes × batches: some ten seconds on a laptop.
_LONG = 1e10
_LARGE_BYTES = 1e9
_PROBED_VIEWS = 64


def forecast(work: Runner, turns: int) -> str | None:
    """For one process that takes `turns` batches. None if that is little."""
    projector, images = work.largest_call()
    geometry, width = projector.geometry, min(work.plan.core, work.slices)
    size = work.budget.bytes(geometry, images, projector)
    # Another solver's time has nothing to do with the projector's.
    passes = work.effort(turns) * (work.budget.cost.passes or 0) * work.solver.is_quick
    is_long = passes * math.prod(geometry.shape) * geometry.views > _LONG
    if not (is_long or (turns and size > _LARGE_BYTES)):
        return None
    needs = f"{(size + _PROGRAM_BYTES) / 1e9:.1f} GB of memory a process"
    if passes:
        needs = f"{_duration(passes * _seconds_a_pass(work))} and {needs}"
    unit = "slab" if geometry.is_volume else "batch"
    return f"Rough estimate: {needs}, at {width} slice{'s' * (width > 1)} a {unit}"


def _seconds_a_pass(work: Runner) -> float:
    (projector, images), views = work.largest_call(), work.geometry.views
    step = 1 if projector.is_transform else math.ceil(views / _PROBED_VIEWS)
    probe = projector.with_views(slice(None, None, step)) if step > 1 else projector
    rays = torch.ones(images, *probe.ray_shape, dtype=work.dtype, device=work.device)
    seconds = []
    for _ in range(3):  # the first loads the kernels, and any may be disturbed
        began = time.perf_counter()
        float(probe.project(probe.backproject(rays)).sum())  # which waits for a GPU
        seconds.append(time.perf_counter() - began)
    return min(seconds) / 2 * views / probe.geometry.views


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds / 10) * 10} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def assumptions(work: Runner) -> str:
    """Any step is shown by its name and its values, so a new one needs nothing here."""
    source, slices = work.source, work.slices
    lines, others = [], []
    for step in source.steps:
        name, values = step["name"], _text({k: v for k, v in step.items() if k != "name"})
        if name in _OWN_LINES:
            values = step.get("summary", values)
            lines.append(f"{_OWN_LINES[name]}: {values}")
        else:
            others.append(name + f" ({values})" * bool(values))
    geometry = source.geometry
    unit = source.length_unit or "(no unit stated)"
    rows = f"{len(source)} rows × " * geometry.is_volume
    lines += [
        f"Steps: {'; '.join(others) or 'none'}",
        f"Image: {slices} slice{'s' * (slices > 1)} of "
        f"{'×'.join(map(str, geometry.shape[-2:]))}, pixel size {geometry.pixel_size:.4g} {unit}, "
        f"from {geometry.views} {geometry.to_dict()['beam']} views of {rows}{geometry.bins} bins",
    ]
    if work.geometry.is_volume and (count := len(work.batches())) > 1:
        core, _, binning = work.plan
        rest = f"; what else their rays cross is estimated at binning {binning}" * bool(binning)
        lines.append(f"Slabs: {count}, each keeping up to {core} slices{rest}")
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        stated = (key for key in value if value[key] is not None)
        return ", ".join(f"{str(key).replace('_', ' ')} {_text(value[key])}" for key in stated)
    if isinstance(value, list | tuple):
        if len(value) > _MOST_LISTED:
            return f"{_text([*value[:2], '...', value[-1]])} ({len(value)} in all)"
        return f"[{', '.join(map(_text, value))}]"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else "?" for c in text)  # it may come from the file
