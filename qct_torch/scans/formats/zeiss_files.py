"""Read the projections of a Zeiss Xradia .txrm, an OLE file."""

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats.recording import (
    UNVERIFIED,
    Reading,
    Recording,
    ScanError,
    Stack,
    array_stack,
    decoding,
    orbit,
)

SIGNATURE = b"\xd0\xcf\x11\xe0"
_TYPES = {5: "<u2", 10: "<f4"}
_CONE = 1
_MOST_WANDER = 1e-3  # of a distance, from view to view


class _Streams:
    """The streams of an open file, by their paths in any case."""

    def __init__(self, path: Path, reading: Reading) -> None:
        import olefile

        self.path = path
        file = reading.enter_context(path.open("rb"))
        self._ole = olefile.OleFileIO(file)
        self._entries = {
            f"{storage.name}/{entry.name}".lower(): entry
            for storage in self._ole.root.kids
            for entry in storage.kids
        }
        self._sectors = cache(self._chain)

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._entries

    def values(self, name: str, dtype: str, count: int = 1) -> np.ndarray:
        if name not in self:
            raise ScanError(f"{self.path} has no {name}, so it is not a whole Zeiss .txrm")
        return np.frombuffer(self._ole.openstream(name).read(), dtype, count)

    def whole(self, name: str, default: int | None = None) -> int:
        return int(self.values(name, "<u4")[0]) if default is None or name in self else default

    def pixel_type(self, *names: str) -> str:
        code = self.whole(next((name for name in names if name in self), names[0]))
        if code not in _TYPES:
            raise ScanError(f"{self.path} has pixels of type {code}; only 5 and 10 can be read")
        return _TYPES[code]

    def rows(self, name: str, dtype: str, frame: tuple[int, int], rows: np.ndarray) -> np.ndarray:
        """Some rows of an image. olefile would read the whole image for each of them."""
        length, sector = frame[1] * np.dtype(dtype).itemsize, self._ole.sectorsize
        if (size := self._entries[name.lower()].size) != frame[0] * length:
            raise ValueError(f"{name} has {size} bytes, which is no image of shape {frame}")
        if size < self._ole.minisectorcutoff:
            return self.values(name, dtype, -1).reshape(frame)[rows].astype(np.float32)
        shape = (self.path.stat().st_size // sector - 1, sector)
        file, chain = (
            np.asarray(np.memmap(self.path, "u1", "r", sector, shape)),
            self._sectors(name),
        )
        parts = (
            file[chain[at // sector : (at + length - 1) // sector + 1]].ravel()[at % sector :]
            for at in (rows * length).tolist()
        )
        return np.array([part[:length] for part in parts]).view(dtype).astype(np.float32)

    def _chain(self, name: str) -> np.ndarray:
        entry = self._entries[name.lower()]
        chain = [entry.isectStart]
        for _ in range((entry.size - 1) // self._ole.sectorsize):
            chain.append(self._ole.fat[chain[-1]])
        return np.array(chain, np.uint32)


def read_txrm(path: Path, reading: Reading) -> Recording:
    streams = _Streams(path, reading)
    count = streams.whole("ImageInfo/NoOfImages")
    frame = streams.whole("ImageInfo/ImageHeight"), streams.whole("ImageInfo/ImageWidth")
    dtype = streams.pixel_type("ImageInfo/DataType")
    reading.admit(path, (count, *frame), dtype)
    if streams.whole("ImageInfo/AcquisitionMode", 0) or count < 2 or 0 in frame:
        raise ScanError(f"{path} holds no series of projections; name the scan's own .txrm")
    notes: dict[str, Any] = {}
    geometry = orbit(-streams.values("ImageInfo/Angles", "<f4", count).astype(float))
    geometry |= _beam(streams, count, notes)
    names = [f"ImageData{at // 100 + 1}/Image{at + 1}" for at in range(len(geometry["angles"]))]
    present = np.array([name in streams for name in names])
    if not present.any():
        raise ValueError("it holds no images")
    if not present.all():
        warnings.warn(f"{path} lacks {(~present).sum()} of {len(names)} views.", stacklevel=2)
    views = np.flatnonzero(present)
    flat = _flat(streams, frame, reading)
    shifts = np.zeros((count, 2))
    for axis, name in enumerate(("Alignment/Y-Shifts", "Alignment/X-Shifts")):
        if name in streams:
            shifts[:, axis] = streams.values(name, "<f4", count)
    if not np.isfinite(shifts).all():
        raise ValueError("its shifts are not all numbers")
    if shifts.any():
        notes["largest_shift"] = float(np.abs(shifts).max())
        # They say how to move each stored image into place, and its rows are stored reversed.
        geometry["shifts"] = shifts[: len(names)] * (1, -1)
    name = "ReconSettings/CenterShift"
    if name in streams and (centre := streams.values(name, "<f4")[0]):
        notes["stated_shift"] = float(centre)

    def take(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(frames), len(rows), frame[1]), np.float32)
        with decoding(path, "Zeiss .txrm"):
            for at, view in enumerate(views[frames]):
                values[at] = streams.rows(names[view], dtype, frame, rows)
        return values

    return Recording(
        "Zeiss",
        Stack((len(views), *frame), take),
        None if flat is None else array_stack(flat[None], path),
        geometry=geometry,
        defaults={"order": "projections", "signal": "counts"},
        notes=notes,
        present=present,
        flips="y",  # row 0 is stored at the bottom
    )


def _beam(streams: _Streams, count: int, notes: dict[str, Any]) -> dict[str, Any]:
    pixel = float(streams.values("ImageInfo/PixelSize", "<f4")[0]) / 1000
    if streams.whole("ImageInfo/XrayGeometry", _CONE) != _CONE:
        return {"beam": "parallel", "bin_size": pixel, "length_unit": "mm"}
    distances = {}
    for key, name in (("source_distance", "StoRADistance"), ("detector_distance", "DtoRADistance")):
        each = np.abs(streams.values(f"ImageInfo/{name}", "<f4", -1)[:count])
        distances[key] = float(np.median(each))
        if np.ptp(each) > _MOST_WANDER * distances[key]:
            warnings.warn(
                f"{streams.path}: {name} runs from {each.min():g} to {each.max():g} mm, and "
                f"{distances[key]:g} is taken for all views.",
                stacklevel=2,
            )
    if not distances["source_distance"] > 0:
        raise ValueError("its StoRADistance is not above 0")
    notes["unverified"] = list(UNVERIFIED)
    magnification = sum(distances.values()) / distances["source_distance"]
    return {"beam": "cone", **distances, "bin_size": pixel * magnification, "length_unit": "mm"}


def _flat(streams: _Streams, frame: tuple[int, int], reading: Reading) -> np.ndarray | None:
    storage, names = "MultiReferenceData", list[str]()
    while (name := f"{storage}/Image{len(names) + 1}") in streams:
        names.append(name)
    if not names:
        storage, names = "ReferenceData", ["ReferenceData/Image"]
    if names[0] not in streams:
        return None
    types = (f"{place}/DataType" for place in (storage, "ReferenceData", "ImageInfo"))
    dtype = streams.pixel_type(*types)
    reading.admit(streams.path, frame, np.float64, whole=True)
    every = np.arange(frame[0])
    return np.divide(sum(streams.rows(name, dtype, frame, every) for name in names), len(names))
