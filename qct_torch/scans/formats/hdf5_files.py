"""Read Data Exchange and NXtomo files."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats import units
from qct_torch.scans.formats.recording import Reading, Recording, ScanError, Stack, array_stack

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys
_EXCHANGE_PIXEL_SIZES = (
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "objective/resolution",
    "detection_system/objective/resolution",
    "detector/pixel_size_{}",
    "detector/{}_pixel_size",
    "detector/pixel_size",
)
# A beam that opens less than this is reconstructed as parallel.
_LEAST_FAN_ANGLE = math.radians(1)


def read_hdf5(path: Path, reading: Reading) -> Recording:
    import h5py

    file = reading.enter_context(h5py.File(path, "r"))
    if "exchange/data" in file:
        return _data_exchange(file, reading)
    # Some beamlines put the NXtomo entry inside another.
    entries = [file, *_groups(file), *(inner for top in _groups(file) for inner in _groups(top))]
    for entry in entries:
        for instrument in _groups(entry, "instrument"):
            for detector in _groups(instrument, "detector"):
                if "data" in detector and ("image_key" in detector or "data/image_key" in entry):
                    return _nxtomo(entry, instrument, detector, reading)
    raise ScanError(
        f"{path} is neither Data Exchange (exchange/data) nor NXtomo (a detector with data and "
        f"image_key); it holds {', '.join(file) or 'nothing'}. Save the sinogram as .npy instead."
    )


def _data_exchange(file: Any, reading: Reading) -> Recording:
    group = file["exchange"]
    data = _stack(group, "data", reading)
    flats, darks = (
        _stack(group, name, reading) if name in group and group[name].size else None
        for name in ("data_white", "data_dark")
    )
    by_rows = _text(group["data"], "axes").startswith("y") and group["data"].ndim == 3
    if by_rows:
        data, flats, darks = data.swapped(), flats and flats.swapped(), darks and darks.swapped()
    if "theta" in group:
        geometry, notes = _angles(group["theta"], reading)
    else:
        geometry = {"angles": np.linspace(0, 180, data.shape[0]), "angle_unit": "degrees"}
        notes = {"assumed_angles": "evenly spaced from 0 to 180 degrees, both included"}
    names = [f"measurement/instrument/{name}" for name in _EXCHANGE_PIXEL_SIZES]
    geometry |= {"beam": "parallel", **_pixel_sizes(file, names)}
    return Recording("Data Exchange", data, flats, darks, geometry=geometry, notes=notes)


def _nxtomo(entry: Any, instrument: Any, detector: Any, reading: Reading) -> Recording:
    frames = _stack(detector, "data", reading)
    # image_key_control marks alignment images, which image_key calls projections.
    listed = _first(detector, "image_key_control", "image_key") or entry["data/image_key"]
    keys = _values(listed, reading)
    if len(keys) != frames.shape[0] or _PROJECTION not in keys:
        raise ScanError(
            f"{entry.file.filename} has {frames.shape[0]} frames and {len(keys)} image keys, "
            f"{(keys == _PROJECTION).sum()} of them for projections; each frame needs one key"
        )
    flats, darks = (
        frames.frames(np.flatnonzero(keys == key)) if key in keys else None
        for key in (_FLAT, _DARK)
    )
    geometry: dict[str, Any] = {"beam": "parallel"}
    notes: dict[str, Any] = {}
    for holder in (*_groups(entry, "sample"), *_groups(entry, "data")):
        if "rotation_angle" in holder and "angles" not in geometry:
            stated, notes = _angles(holder["rotation_angle"], reading)
            geometry |= stated
            if len(stated["angles"]) == len(keys):
                geometry["angles"] = stated["angles"][keys == _PROJECTION]
    geometry |= _pixel_sizes(detector, ["{}_pixel_size"])
    source = _millimetres(instrument, "source/distance")
    behind = _millimetres(detector, "distance")
    width = geometry.get("bin_size", 0) * frames.shape[2]
    if source and behind and width / (source + behind) > _LEAST_FAN_ANGLE:
        geometry |= {"beam": "fan", "source_distance": source, "detector_distance": behind}
        if "slice_spacing" in geometry:
            geometry["slice_spacing"] *= source / (source + behind)
    data = frames.frames(np.flatnonzero(keys == _PROJECTION))
    return Recording("NXtomo", data, flats, darks, geometry=geometry, notes=notes)


def _groups(parent: Any, kind: str | None = None) -> list[Any]:
    """The groups in `parent`; with `kind`, those of that name or NeXus class."""
    return [
        item
        for name, item in parent.items()
        if hasattr(item, "keys") and (kind in (None, name) or _text(item) == f"NX{kind}")
    ]


def _first(group: Any, *names: str) -> Any:
    return next((group[name] for name in names if group.get(name) is not None), None)


def _text(node: Any, attribute: str = "NX_class") -> str:
    value = next(iter(np.ravel(node.attrs.get(attribute, ""))), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stack(group: Any, name: str, reading: Reading) -> Stack:
    path = Path(group.file.filename)
    if (dataset := group.get(name)) is None:
        raise ScanError(f"{group.name}/{name} in {path} links to a missing file; copy that too")
    path = Path(dataset.file.filename)
    reading.admit(path, dataset.shape, dataset.dtype)
    reading.files.append(path)
    # HDF5 reads data that are not there as zeros.
    if dataset.is_virtual:
        for part in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (path.parent / part).exists():
                raise ScanError(f"{path} keeps its frames in {part}, which is missing; copy it too")
            reading.files.append(path.parent / part)
    elif dataset.size and not dataset.id.get_storage_size():
        raise ScanError(f"{dataset.name} in {path} was never written; export the scan again")
    return array_stack(dataset, path)


def _values(dataset: Any, reading: Reading) -> np.ndarray:
    reading.admit(Path(dataset.file.filename), dataset.shape, dataset.dtype, whole=True)
    return np.ravel(dataset[()])


def _angles(dataset: Any, reading: Reading) -> tuple[dict[str, Any], dict[str, Any]]:
    """The geometry keys, and a note if the unit had to be told from the angles' span."""
    angles = _values(dataset, reading).astype(np.float64)
    stated = units.angle_unit_in(_text(dataset, "units") or _text(dataset, "unit"))
    unit = stated or ("degrees" if np.ptp(angles) > 2.1 * math.pi else "radians")
    return {"angles": angles, "angle_unit": unit}, {} if stated else {"assumed_angle_unit": unit}


def _pixel_sizes(group: Any, names: list[str]) -> dict[str, Any]:
    for name in names:
        width, height = (_millimetres(group, name.format(axis)) for axis in "xy")
        if width:
            spacing = {"slice_spacing": height} if height and height != width else {}
            return {"bin_size": width, "length_unit": "mm", **spacing}
    return {}


def _millimetres(group: Any, name: str) -> float | None:
    """A length, if the file states it with a known unit."""
    if (dataset := group.get(name)) is not None and dataset.size:
        with suppress(ValueError):
            unit = units.length_unit(_text(dataset, "units") or _text(dataset, "unit"))
            length = abs(float(dataset[(0,) * dataset.ndim])) * units.MILLIMETRES[unit]
            return length if math.isfinite(length) else None
    return None
