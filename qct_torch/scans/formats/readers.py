"""Choose a file's reader by its content, whatever its name."""

import os
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.checks import nonnegative
from qct_torch.scans.formats.folders import read_folder, tiffs_among
from qct_torch.scans.formats.hdf5_files import read_hdf5
from qct_torch.scans.formats.matlab_files import read_mat5, read_mat73
from qct_torch.scans.formats.numpy_files import read_npy, read_npz
from qct_torch.scans.formats.recording import (
    Reading,
    Recording,
    ScanError,
    Stack,
    array_stack,
    decoding,
)
from qct_torch.scans.formats.tiff_files import read_tiff, tiff_stack

_SIGNATURES: dict[tuple[bytes, ...], tuple[str, Callable[[Path, Reading], Recording]]] = {
    (b"\x93NUMPY",): (".npy", read_npy),
    (b"PK",): (".npz", read_npz),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("TIFF", read_tiff),
    (b"MATLAB 7.3",): ("MATLAB v7.3", read_mat73),
    (b"MATLAB",): ("MATLAB v5", read_mat5),
    (b"\x89HDF",): ("HDF5", read_hdf5),
}


def read_recording(path: Path, reading: Reading) -> Recording:
    if path.is_dir():
        return read_folder(path, reading)
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise ScanError(f"{path} is empty; copy or export it again")
    for signatures, (kind, reader) in _SIGNATURES.items():
        if head.startswith(signatures):
            reading.files.append(path)
            with decoding(path, kind):
                return reader(path, reading)
    raise ScanError(
        f"{path} is not a MATLAB, HDF5, TIFF, .npy or .npz file, whatever its name says; "
        "convert the scan to one of those"
    )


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
    elif paths := tiffs_among(path.iterdir() if path.is_dir() else path.parent.glob(path.name)):
        stack = tiff_stack(paths, reading)
    else:
        raise FileNotFoundError(f"{name}={given} is no file, and names no TIFF files")
    for candidate in (stack, stack.swapped()):
        if candidate.shape[1:] == frame:
            return candidate
    raise ScanError(
        f"the {name} have shape {stack.shape}, and a projection has (rows, bins) = {frame}; "
        f"give {name}= of that size, or order= if the data's axes were mistaken"
    )
