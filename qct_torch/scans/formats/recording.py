"""What every reader returns: a file's data, not yet read, and what the file says about them."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch import memory

DISTANCES = ("source_distance", "detector_distance")
LENGTHS = ("bin_size", "row_size", *DISTANCES, "pixel_size", "slice_spacing", "rise")
ANGLE_KEYS = ("angles", "arc", "angle_unit")
GEOMETRY_KEYS: tuple[str, ...] = (
    "beam",
    *ANGLE_KEYS,
    *LENGTHS,
    "offset",
    "size",
    "length_unit",
    "shape",
    "bins",
)
GEOMETRY_KEYS += ("row_offset", "tilt", "transpose", "detector_rows", "slice_offset")
GEOMETRY_KEYS += ("lamino_angle", "detector", "vectors", "blur", "shifts")
# No vendor publishes these signs, so the data have the last word on them.
UNVERIFIED = ("direction", "offset", "tilt")


class ScanError(ValueError):
    """A fault in a scan's files whose message is already complete."""


class HelixError(ScanError):
    """A header states a helix, so its images must not be read as a circle in any other way."""


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Name the file in whatever its decoder raises; the decoders share no exception class."""
    try:
        yield
    except (ScanError, memory.TooLargeError, PermissionError, Warning):
        raise
    except Exception as error:
        raise ScanError(
            f"cannot read {path} as {kind}: {str(error).rstrip('.')}. "
            "If it is cut short or damaged, copy or export it again."
        ) from error


class Reading(ExitStack):
    """The files that one scan has open, and the limit on what they may claim."""

    def __init__(self, max_gigabytes: float) -> None:
        super().__init__()
        self.max_gigabytes = max_gigabytes
        self.files: list[Path] = []
        self.entry: Any = None  # the scan asked for in the file that is being opened
        self.angles: Any = None  # the option, which a reader that understands it takes away

    def choose(self, path: Path, names: Sequence[str]) -> tuple[str, dict[str, Any]]:
        """Which of a file's scans to read, by name or by index, and the notes that say so."""
        listed = ", ".join(names)
        if self.entry is None:
            if len(names) == 1:
                return names[0], {}
            warnings.warn(
                f"{path} holds {len(names)} scans ({listed}), and {names[0]} is read. "
                "Choose one with entry=.",
                stacklevel=2,
            )
            return names[0], {"entry": names[0], "ignored_entries": list(names[1:])}
        asked = str(self.entry).strip("/")
        found = [name for name in names if name.strip("/") == asked]
        found = found or [name for name in names if asked in name.split("/")]
        if not found and asked.isdecimal():
            found = list(names[int(asked) : int(asked) + 1])
        if len(found) != 1:
            raise ScanError(f"entry={self.entry} names no single scan of {path}; it holds {listed}")
        return found[0], {"entry": found[0]}

    def admit(self, path: Path, shape: Sequence[int], dtype: Any, whole: bool = False) -> None:
        """Check a header's claim. `whole` data are about to be read into memory at once."""
        size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
        if size > self.max_gigabytes * 1e9:
            raise ScanError(
                f"{path} claims data of shape {tuple(shape)}, {size / 1e9:,.4g} GB, above the "
                f"limit of {self.max_gigabytes:g} GB. If that is right, raise max_gigabytes=."
            )
        if whole:
            cure = "Save it as .npy, HDF5 or TIFF, which are read a few slices at a time."
            memory.require(2 * size, f"Reading {path}", cure)


@dataclass(frozen=True)
class Stack:
    """Lazy (frames, rows, bins) data. `take(frames, rows)` reads those at two index arrays.

    If it `is_packed`, a few rows of a frame cost as much to read as all of them.
    """

    shape: tuple[int, int, int]
    take: Callable[[np.ndarray, np.ndarray], np.ndarray]
    is_packed: bool = False

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """(rows, frames, bins): one sinogram a row."""
        return self.take(np.arange(self.shape[0]), rows).swapaxes(0, 1)

    def frames(self, chosen: np.ndarray) -> "Stack":
        shape = (len(chosen), *self.shape[1:])
        return Stack(shape, lambda frames, rows: self.take(chosen[frames], rows), self.is_packed)

    def only(self, mask: np.ndarray) -> "Stack":
        return self if mask.all() else self.frames(np.flatnonzero(mask))

    def flipped(self, axes: str) -> "Stack":
        """With the bins reversed if `axes` has "x", and the rows if it has "y"."""

        def take(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
            if "y" in axes:  # rows are read fastest in the file's order
                values = self.take(frames, self.shape[1] - 1 - rows[::-1])[:, ::-1]
            else:
                values = self.take(frames, rows)
            return values[..., ::-1] if "x" in axes else values

        return Stack(self.shape, take, self.is_packed)

    def sideways(self) -> "Stack":
        """With each frame transposed."""
        count, height, width = self.shape

        def take(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
            values = np.empty((len(frames), len(rows), height), np.float32)
            for at in range(len(frames)):
                values[at] = self.take(frames[at : at + 1], np.arange(height))[0].T[rows]
            return values

        return Stack((count, width, height), take, is_packed=True)

    def transposed(self) -> "Stack":
        every = np.arange(self.shape[0])
        return Stack(self.shape[::-1], lambda frames, rows: self.take(every, rows).T[frames])

    def swapped(self) -> "Stack":
        shape = (self.shape[1], self.shape[0], self.shape[2])
        return Stack(shape, lambda frames, rows: self.take(rows, frames).swapaxes(0, 1))


def array_stack(array: Any, path: Path) -> Stack:
    """A stack over an array, memory map or HDF5 dataset. With under three axes it has one row."""
    if array.dtype.kind not in "biuf":
        raise ScanError(f"{path} holds {array.dtype}; a scan holds real numbers")
    if not 1 <= array.ndim <= 3 or 0 in array.shape:
        raise ScanError(
            f"{path} holds data of shape {array.shape}; "
            "expected a (views, bins) sinogram or a 3D stack, not empty"
        )

    def take(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with decoding(path, "an array"):
            if array.ndim < 3:
                return np.atleast_2d(np.asarray(array, np.float32))[frames][:, None][:, rows]
            values = np.empty((len(frames), len(rows), array.shape[2]), np.float32)
            for to_frames, from_frames in _runs(frames):
                for to_rows, from_rows in _runs(rows):
                    values[to_frames, to_rows] = array[from_frames, from_rows]
            return values

    count = array.shape[0] if array.ndim > 1 else 1
    return Stack(
        (count, array.shape[1] if array.ndim == 3 else 1, array.shape[-1]),
        take,
        getattr(array, "chunks", None) is not None,
    )


def _runs(indices: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Consecutive indices as slices, which HDF5 reads far faster than lists."""
    ends = [*(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
    for start, stop in zip([0, *ends], ends, strict=False):
        yield slice(start, stop), slice(int(indices[start]), int(indices[stop - 1]) + 1)


def are_placeholders(angles: np.ndarray) -> bool:
    """Programs that know no angles write none, NaN, or one value for all views."""
    known = angles[np.isfinite(angles)]
    return not (known != known[:1]).any()


@dataclass(frozen=True)
class Recording:
    """A file's content.

    Attributes:
        kind: The format's name.
        geometry: The geometry keys that the file states.
        defaults: Values for the other options, where the user leaves them open.
        usual_order: The `order` to assume if neither the file nor the number of angles tells.
        notes: What the reader assumed or left out, for the record.
        present: Which of the planned views the data hold, as a mask. Empty stands for all.
        flips: The axes, "x" and "y", along which the camera reversed its frames.
        labels: The numbers in each frame's file name, as (frames, numbers).
        flat_times: For each flat, how many of the frames were taken before it. Empty if unknown.
        translations: By name, where a stage's axis stood in each planned view, in detector pixels.
    """

    kind: str
    data: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    weights: Stack | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    usual_order: str = "projections"
    notes: dict[str, Any] = field(default_factory=dict)
    present: np.ndarray = field(default_factory=lambda: np.ones(0, bool))
    flips: str = ""
    labels: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    flat_times: np.ndarray = field(default_factory=lambda: np.empty(0))
    translations: dict[str, np.ndarray] = field(default_factory=dict)


def orbit(degrees: np.ndarray) -> dict[str, Any]:
    """The geometry keys for these views, less a last one that only closes the turn."""
    turned = abs(degrees[-1] - degrees[0])
    if len(degrees) > 2 and abs(turned - 360) < turned / len(degrees) / 4:
        degrees = degrees[:-1]
    return {"angles": degrees, "angle_unit": "degrees"}
