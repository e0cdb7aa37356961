"""Tell how a scan was read, what is done to it, and what a long run will take."""

import math
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qct_torch.geometry import Geometry, spread
from qct_torch.reconstruction.region import share_of_work
from qct_torch.volumes.runner import Runner

_OWN_LINES = {"read": "Scan:", "axis": "Axis: centre of rotation at", "calibration": "Calibration:"}
_MOST_LISTED = 6
_THIN_SLAB = 64  # solved slices
# Python with torch and numba.
_PROGRAM_BYTES = 0.45e9
# In pixels × views × passes × batches: some ten seconds on a laptop.
_LONG = 1e10
_LARGE_BYTES = 1e9
_DIRECT_PASSES = 2
_PROBED_VIEWS, _MOST_PROBED = (16, 64), 4e8  # the second in voxels × views


def forecast(work: Runner, turns: int) -> str | None:
    """For one process that takes `turns` batches. None if that is little."""
    geometry, passes = work.largest_call()[0].geometry, _passes(work, turns)
    is_long = passes * _work(geometry) > _LONG
    if not (is_long or (turns and _bytes(work) > _LARGE_BYTES + _PROGRAM_BYTES)):
        return None
    took = f"{_duration(passes * _seconds_a_pass(work))} and " if passes else ""
    return f"Rough estimate: {took}{_memory(work)}"


def full_forecast(work: Runner, seconds_a_row: float, dtype: str) -> str:
    """Time, memory and disk, however little. Reading a detector row takes so many seconds."""
    slabs = work.cutter.slabs(work.plan)
    reading = seconds_a_row * sum(len(slab.rows) for slab in slabs)
    if passes := _passes(work, len(slabs), otherwise=_DIRECT_PASSES * work.is_direct):
        took = f"about {_duration(reading + passes * _seconds_a_pass(work))}"
    else:
        took = f"about {_duration(reading)} to read the scan; this method's or solver's is unknown"
    kept = work.slices * slice_bytes(work)
    result = kept - 2 * work.slices * math.prod(work.box.shape) * (dtype == "uint16")
    return (
        f"Time: {took}\nMemory: {_memory(work)}\n"
        f"Disk: {_size(result)} for the result, and {_size(kept)} more until it is written"
    )


def slice_bytes(work: Runner) -> int:
    """Of a finished slice's layers."""
    has_labels = work.method.get("materials") is not None
    each = 4 + has_labels + 4 * bool(work.method.get("uncertainty")) * (1 + has_labels)
    return each * math.prod(work.box.shape)


def _passes(work: Runner, turns: int, otherwise: float = 0) -> float:
    """Another solver's time has nothing to do with the projector's."""
    passes = (work.budget.cost.passes or 0) * work.solver.is_quick or otherwise
    return work.effort(turns) * passes * share_of_work(work.box, work.geometry, work.method)


def _bytes(work: Runner) -> float:
    projector, images = work.largest_call()
    return work.budget.bytes(projector.geometry, images, projector) + _PROGRAM_BYTES


def _memory(work: Runner) -> str:
    width, unit = min(work.plan.core, work.slices), "slab" if work.geometry.is_volume else "batch"
    size = f"{_bytes(work) / 1e9:.1f} GB of memory a process"
    return f"{size}, at {width} slice{'s' * (width > 1)} a {unit}"


def _seconds_a_pass(work: Runner) -> float:
    projector, images = work.largest_call()
    whole = probed = projector.geometry
    if not projector.is_transform:
        views = np.clip(_MOST_PROBED // math.prod(whole.shape), *_PROBED_VIEWS)
        probed = whole.with_views(spread(whole.views, int(views)))
    if probed.is_volume and (excess := _work(probed) / _MOST_PROBED) > 1:
        probed = replace(
            probed,
            shape=(probed.slices, *(math.ceil(side / excess**0.5) for side in probed.shape[1:])),
        )
    probe = projector if probed == whole else projector.with_geometry(probed)
    rays = torch.ones(images, *probe.ray_shape, dtype=work.dtype, device=work.device)
    seconds = []
    for _ in range(3):  # the first loads the kernels, and any may be disturbed
        began = time.perf_counter()
        float(probe.project(probe.backproject(rays)).sum())  # which waits for a GPU
        seconds.append(time.perf_counter() - began)
        if sum(seconds[1:]) > 1:
            break
    return min(seconds) / 2 * _work(whole) / _work(probed)


def _work(geometry: Geometry) -> int:
    return math.prod(geometry.shape) * geometry.views


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(0.1, count / 1e6):.1f} MB"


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
            lines.append(f"{_OWN_LINES[name]} {values}")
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
    if work.region is not None:
        lines.append(f"Region of interest: {work.box}")
    if work.geometry.is_volume and (count := len(work.batches())) > 1:
        core, depth, binning = work.plan
        rest = f"; what else their rays cross is estimated at binning {binning}" * bool(binning)
        lines.append(f"Slabs: {count}, each keeping up to {core} slices{rest}")
        if binning and depth < _THIN_SLAB:
            lines.append("Slabs this thin cost accuracy. More free memory gives a better image.")
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        stated = (key for key in value if value[key] is not None)
        # In CT, "source" would read as the X-ray tube.
        words = {key: re.sub(r".*source$", "basis:", str(key)).replace("_", " ") for key in stated}
        return ", ".join(f"{word} {_text(value[key])}" for key, word in words.items())
    if isinstance(value, list | tuple):
        if not value:
            return "none"
        if len(value) > _MOST_LISTED:
            return f"{_text([*value[:2], '...', value[-1]])} ({len(value)} in all)"
        return f"[{', '.join(map(_text, value))}]"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else "?" for c in text)  # it may come from the file
