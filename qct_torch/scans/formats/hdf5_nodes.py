"""The groups, attributes and small values of an HDF5 file, whatever its layout."""

import math
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats import units
from qct_torch.scans.formats.hdf5_storage import load_filters, written_frames
from qct_torch.scans.formats.recording import Reading


def groups(parent: Any, kind: str | None = None) -> dict[str, Any]:
    """The groups in `parent`; with `kind`, those of that name or NeXus class."""
    return {
        name: item
        for name, item in parent.items()
        if hasattr(item, "keys") and (kind in (None, name) or text(item) == f"NX{kind}")
    }


def text(node: Any, attribute: str = "NX_class") -> str:
    return _decoded(next(iter(np.ravel(node.attrs.get(attribute, ""))), ""))


def unit_of(dataset: Any) -> str:
    return text(dataset, "units") or text(dataset, "unit")


def scalar(dataset: Any) -> float | None:
    """A dataset's first value if that is finite. It may be text, such as "10x" or "True"."""
    if not getattr(dataset, "size", 0):
        return None
    load_filters(dataset)
    written = _decoded(dataset[(0,) * dataset.ndim]).strip().lower()
    try:
        value = float({"true": "1", "false": "0"}.get(written, re.sub("[x×]", "", written)))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def first_stated(group: Any, names: Iterable[str]) -> float | None:
    values = (scalar(group.get(name)) for name in names)
    return next((value for value in values if value is not None), None)


def values(dataset: Any, reading: Reading) -> np.ndarray:
    reading.admit(Path(dataset.file.filename), dataset.shape or (), dataset.dtype, whole=True)
    if dataset.is_virtual:
        written_frames(dataset, reading)
    load_filters(dataset)
    return np.ravel(dataset[()]) if dataset.size else np.empty(0)


def asked_angles(file: Any, reading: Reading) -> Any:
    """The dataset that `angles=` names, if it names one."""
    if isinstance(reading.angles, str) and hasattr(dataset := file.get(reading.angles), "shape"):
        reading.angles = None
        return dataset
    return None


def stated_angles(angles: np.ndarray, dataset: Any, notes: dict[str, Any]) -> dict[str, Any]:
    """The geometry keys for a dataset's angles. Their span tells a unit that it does not name."""
    if not (unit := units.angle_unit_in(unit_of(dataset))):
        unit = "degrees" if np.nanmax(angles) - np.nanmin(angles) > 2.1 * math.pi else "radians"
        notes["assumed_angle_unit"] = unit
    return {"angles": angles.astype(np.float64), "angle_unit": unit}


def millimetres(dataset: Any) -> float | None:
    """A length, if the file states it with a known unit."""
    if not ((length := scalar(dataset)) and (unit := unit_length(dataset))):
        return None
    return abs(length) * unit


def unit_length(dataset: Any) -> float | None:
    """Its unit in millimetres, if that is known."""
    try:
        return units.MILLIMETRES[units.length_unit(unit_of(dataset))]
    except ValueError:
        return None


def pixel_sizes(
    group: Any, names: Iterable[str], notes: dict[str, Any]
) -> tuple[str, float, float] | None:
    """The first name, with {} for x or y, that states a pixel; and its width and height in mm."""
    for name in names:
        across, up = (group.get(name.format(axis)) for axis in "xy")
        if width := millimetres(across):
            notes["pixel_size_from"] = name.format("x")
            if ignored := notes.get("ignored_pixel_size"):
                warnings.warn(
                    f"{group.file.filename} states {ignored}, so {name.format('x')} is used. "
                    "Otherwise give bin_size= and length_unit=.",
                    stacklevel=2,
                )
            return name, width, millimetres(up) or width
        if value := scalar(across):
            ignored = f"{name.format('x')} = {value:g} in no known unit"
            notes.setdefault("ignored_pixel_size", ignored)
    return None


def pixel_keys(width: float, height: float) -> dict[str, Any]:
    spacing = {"slice_spacing": height} if height != width else {}
    return {"bin_size": width, "length_unit": "mm", **spacing}


def _decoded(value: Any) -> str:
    if isinstance(value, np.floating):
        value = float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
