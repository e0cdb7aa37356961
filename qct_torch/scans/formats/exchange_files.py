"""Read the Data Exchange layout of HDF5."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qct_torch.scans.formats import hdf5_nodes as nodes
from qct_torch.scans.formats import units
from qct_torch.scans.formats.hdf5_storage import linked, stored_frames
from qct_torch.scans.formats.recording import Reading, Recording, Stack, are_placeholders

_OBJECTIVES = ("objective", "detection_system/objective", "detector/objective")
_AT_SAMPLE = (
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    *(f"{objective}/resolution" for objective in _OBJECTIVES),
)
_AT_CAMERA = ("detector/pixel_size_{}", "detector/{}_pixel_size", "detector/pixel_size")
_MAGNIFICATIONS = [
    f"{objective}/{name}"
    for name in ("magnification", "camera_objective")
    for objective in _OBJECTIVES
]
_ROTATIONS = ("rotation/rotation_{}", "rotation/{}", "rotation_{}", "setup/rotation_{}")


def exchange_scans(file: Any) -> dict[str, Callable[[Reading], Recording]]:
    """A reader for each of the groups exchange, exchange_1 and so on."""
    return {
        name: partial(_read, file, name)
        for name, group in sorted(nodes.groups(file).items())
        if re.fullmatch(r"exchange.*", name) and "data" in group
    }


def _read(file: Any, name: str, reading: Reading) -> Recording:
    group, suffix = file[name], name.removeprefix("exchange")
    frames = linked(group, "data")
    axis = int(nodes.text(frames, "axes").startswith("y") and frames.ndim == 3)

    def field(name: str) -> Stack | None:
        if (dataset := linked(group, name)) is None or not dataset.size:
            return None
        stack, written = stored_frames(dataset, reading, axis, least_share=0)
        return stack.only(written) if written.any() else None

    def beside(name: str, inner: str) -> Any:
        return file.get(f"{name}{suffix}/{inner}") or file.get(f"{name}/{inner}")

    data, present = stored_frames(frames, reading, axis)
    notes: dict[str, Any] = {}
    geometry: dict[str, Any] = {"beam": "parallel"}
    theta = nodes.asked_angles(file, reading) or linked(group, "theta")
    if theta is not None and not are_placeholders(listed := nodes.values(theta, reading)):
        geometry |= nodes.stated_angles(listed, theta, notes)
    else:
        reading.admit(reading.files[-1], present.shape, np.float64, whole=True)
        geometry |= _planned_angles(beside("process", "acquisition") or {}, len(present), notes)
    geometry |= _pixel(beside("measurement", "instrument") or {}, notes)
    fields = (data.only(present), field("data_white"), field("data_dark"))
    return Recording("Data Exchange", *fields, None, geometry, notes=notes, present=present)


def _planned_angles(acquisition: Any, views: int, notes: dict[str, Any]) -> dict[str, Any]:
    """The angles of a file that lists none, from its start and step or else from its range."""

    def degrees(*keys: str) -> float | None:
        for dataset in (acquisition.get(name.format(key)) for key in keys for name in _ROTATIONS):
            if (value := nodes.scalar(dataset)) is not None:
                is_radians = units.angle_unit_in(nodes.unit_of(dataset)) == "radians"
                return float(np.rad2deg(value)) if is_radians else value
        return None

    start = degrees("start", "start_angle") or 0.0
    if step := degrees("step", "angular_step"):
        notes["angles_from"] = f"the stated start of {start:g} and step of {step:g} degrees"
        return {"angles": start + step * np.arange(views), "angle_unit": "degrees"}
    end = degrees("end", "stop", "end_angle")
    end = start + 180 if end is None or end == start else end
    notes["assumed_angles"] = f"evenly spaced from {start:g} to {end:g} degrees, both included"
    return {"angles": np.linspace(start, end, views), "angle_unit": "degrees"}


def _pixel(instrument: Any, notes: dict[str, Any]) -> dict[str, Any]:
    if not (found := nodes.pixel_sizes(instrument, (*_AT_SAMPLE, *_AT_CAMERA), notes)):
        return {}
    name, *sides = found
    if name in _AT_CAMERA:
        if magnification := abs(nodes.first_stated(instrument, _MAGNIFICATIONS) or 0):
            notes["magnification"] = magnification
        for at, axis in enumerate("xy"):
            names = (f"detector/binning_{axis}", f"detector/{axis}_binning")
            if (binning := max(1, nodes.first_stated(instrument, names) or 1)) > 1:
                notes[f"camera_binning_{axis}"] = binning
            sides[at] *= binning / (magnification or 1)
    return nodes.pixel_keys(*sides)
