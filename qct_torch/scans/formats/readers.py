"""Choose a file's reader by its content, whatever its name."""

import os
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.checks import nonnegative
from qct_torch.scans.formats import zeiss_files
from qct_torch.scans.formats.folders import (
    descriptions_in,
    geometry_file,
    pictures_among,
    read_folder,
)
from qct_torch.scans.formats.hdf5_files import read_hdf5
from qct_torch.scans.formats.matlab_files import read_mat5, read_mat73
from qct_torch.scans.formats.mrc_files import is_mrc, read_mrc
from qct_torch.scans.formats.numpy_files import read_npy, read_npz
from qct_torch.scans.formats.picture_files import picture_kind
from qct_torch.scans.formats.recording import (
    Reading,
    Recording,
    ScanError,
    Stack,
    are_placeholders,
    array_stack,
    decoding,
)
from qct_torch.scans.formats.tiff_files import read_tiff, tiff_stack
from qct_torch.scans.formats.vendor_folders import is_header, read_header, read_vendor_folder

_VENDORS_SUFFIXES = (".xtekct", ".xtekhelixct", ".pca", ".log", ".txrm")
_SIGNATURES: dict[tuple[bytes, ...], tuple[str, Callable[[Path, Reading], Recording]]] = {
    (b"\x93NUMPY",): (".npy", read_npy),
    (b"PK",): (".npz", read_npz),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("TIFF", read_tiff),
    (b"MATLAB 7.3",): ("MATLAB v7.3", read_mat73),
    (b"MATLAB",): ("MATLAB v5", read_mat5),
    (b"\x89HDF",): ("HDF5", read_hdf5),
    (zeiss_files.SIGNATURE,): ("Zeiss .txrm", zeiss_files.read_txrm),
}


def read_recording(path: Path, reading: Reading, entry: Any = None) -> Recording:
    """Open a file or folder. `entry` chooses among the scans of a file that holds several."""
    reading.entry = entry
    if path.is_dir():
        recording = read_vendor_folder(path, reading) or read_folder(path, reading)
    else:
        recording = _read_file(path, reading)
        if "unverified" in recording.notes and recording.kind != "NXtomo":  # a vendor's
            described = {"geometry": geometry_file(path.parent)}
            recording = replace(recording, defaults=recording.defaults | described)
    if entry is not None and "entry" not in recording.notes:
        raise ScanError(f"{path} has no entries to choose from; leave out entry={entry}")
    angles = np.asarray(recording.geometry.get("angles"))
    if angles.dtype.kind not in "iuf" or angles.size < 2 or not are_placeholders(angles):
        return recording
    half_turn = {"angles": np.arange(angles.size) * 180 / angles.size, "angle_unit": "degrees"}
    assumed = "evenly spaced over a half turn (it has one and the same angle for all views)"
    notes = recording.notes | {"assumed_angles": assumed}
    return replace(recording, geometry=recording.geometry | half_turn, notes=notes)


def is_surely_a_scan(path: Path) -> bool:
    """Pictures and .npy files could as well be images, and so could a plain folder of them."""
    if path.is_dir():
        return bool(descriptions_in(path)) or any(
            file.suffix.lower() in _VENDORS_SUFFIXES and is_surely_a_scan(file)
            for file in path.iterdir()
        )
    with path.open("rb") as file:
        head = file.read(256)
    kinds = {kind for starts, (kind, _) in _SIGNATURES.items() if head.startswith(starts)}
    if kinds or picture_kind(path) != "TIFF":
        return bool(kinds - {".npy", "TIFF"})
    return bool(head) and (is_mrc(path, head) or is_header(path))


def _read_file(path: Path, reading: Reading) -> Recording:
    with path.open("rb") as file:
        head = file.read(256)
    if not head:
        raise ScanError(f"{path} is empty; copy or export it again")
    formats = [named for signatures, named in _SIGNATURES.items() if head.startswith(signatures)]
    if not formats and (kind := picture_kind(path)) != "TIFF":
        formats = [(kind, read_tiff)]
    if not formats and is_mrc(path, head):
        formats = [("MRC", read_mrc)]
    if not formats and is_header(path):
        formats = [("a scanner's header", read_header)]
    if not formats:
        raise ScanError(
            f"{path} is not a MATLAB, HDF5, TIFF, PNG, BMP, JPEG, DICOM, MetaImage, MRC, .npy or "
            ".npz file, whatever its name says, nor a Nikon, SkyScan, Waygate or Zeiss scanner's; "
            "convert it to one of those"
        )
    kind, reader = formats[0]
    reading.files.append(path)
    with decoding(path, kind):
        return reader(path, reading)


def read_fields(name: str, given: Any, frame: tuple[int, int], reading: Reading) -> Stack:
    """Flats or darks that match a (rows, bins) frame, from a level, array, path or pattern."""
    if isinstance(given, Stack):
        stack = given
    elif isinstance(given, Real):
        stack = array_stack(np.broadcast_to(nonnegative(name, given), (1, *frame)), Path(name))
    elif not isinstance(given, str | os.PathLike):
        stack = array_stack(np.asarray(given), Path(name))
    elif (path := Path(given).expanduser()).is_file():
        stack = read_recording(path, reading).data
    elif paths := pictures_among(path.iterdir() if path.is_dir() else path.parent.glob(path.name)):
        stack = tiff_stack(paths, reading)
    else:
        raise FileNotFoundError(
            f"{name}={given} is no file, and names no TIFF files or other pictures"
        )
    # MATLAB keeps the frames of a single row as columns.
    for candidate in (stack, stack.swapped(), *[stack.transposed()] * (frame[0] == 1)):
        if candidate.shape[1:] == frame:
            return candidate
    raise ScanError(
        f"the {name} have shape {stack.shape}, and a projection has (rows, bins) = {frame}; "
        f"give {name}= of that size, or order= if the data's axes were mistaken"
    )
