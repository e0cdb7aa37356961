"""Read .npy and .npz sinograms, and write the .npz that describes itself."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from qct_torch.files import written_whole
from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.orbits import VectorBeam
from qct_torch.scans.formats.recording import (
    GEOMETRY_KEYS,
    Reading,
    Recording,
    ScanError,
    array_stack,
    decoding,
)

# A file gets the oldest that can hold it: 2 for a cone beam, and 3 for vectors, blur or shifts.
FORMAT_VERSION = 3
_NOT_FROM_ARRAYS = ("shifts", "blur", "detector")  # users' files may mean other things by these
_DATA_NAMES = ("sinogram", "sinograms", "sino", "projections", "data")
_COMPANIONS = ("flats", "darks", "weights")
_AS_SAVED = {"signal": "line_integrals", "air_offset": False, "order": "sinograms"}
_AS_SAVED |= dict.fromkeys(("zingers", "blank_frames", "drift", "bad_pixels"), False)


def save_scan(
    path: str | os.PathLike[str], sinogram: Any, geometry: Geometry, weights: Any = None
) -> None:
    """Write a (views, bins) or (slices, views, bins) sinogram that `load_scan` reads unchanged.

    The file is a .npz without pickle, in float32, and is written whole or not at all.
    """
    arrays: dict[str, Any] = {"sinogram": _float32(sinogram)}
    shape = arrays["sinogram"].shape
    is_cone = isinstance(geometry, ConeBeam | VectorBeam) and geometry.is_volume
    if is_cone and shape != geometry.sinogram_shape:
        raise ValueError(
            f"the sinogram has shape {shape}; the geometry needs (detector_rows, views, bins) = "
            f"{geometry.sinogram_shape}"
        )
    if not is_cone and (len(shape) > 3 or shape[-2:] != geometry.sinogram_shape):
        raise ValueError(
            f"the sinogram has shape {shape}; the geometry needs (views, bins) = "
            f"{geometry.sinogram_shape}, after at most one axis of slices"
        )
    if weights is not None:
        arrays["weights"] = np.broadcast_to(_float32(weights), shape)
    version = 1 + is_cone if geometry.is_known and geometry.is_ideal else FORMAT_VERSION
    arrays |= {"format_version": version, "geometry": json.dumps(geometry.to_dict())}
    with written_whole(Path(path)) as aside, aside.open("wb") as file:
        np.savez(file, **arrays)


def read_npy(path: Path, reading: Reading) -> Recording:
    with path.open("rb") as file:
        _admit(file, path, reading, whole=False)
    data = array_stack(np.load(path, mmap_mode="r", allow_pickle=False), path)
    return Recording(".npy", data, usual_order="sinograms")


def read_npz(path: Path, reading: Reading) -> Recording:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    _admit(file, path, reading, whole=True)
                    file.seek(0)
                    arrays[name[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    if (version := int(arrays.get("format_version", 0))) > FORMAT_VERSION:
        raise ScanError(
            f"{path} has format version {version}, and this qct-torch reads up to "
            f"{FORMAT_VERSION}; upgrade qct-torch"
        )
    return named_arrays(".npz", arrays, path)


def named_arrays(kind: str, arrays: Mapping[str, np.ndarray], path: Path) -> Recording:
    """A recording from arrays whose names are options: sinogram, angles, flats and so on."""
    named = {name.lower(): array for name, array in arrays.items()}
    if "theta" in named:
        named.setdefault("angles", named["theta"])
    claimed = (*_COMPANIONS, "vectors")
    unclaimed = [name for name in named if named[name].ndim > 1 and name not in claimed]
    found = [name for name in _DATA_NAMES if name in named][:1] or unclaimed
    if len(found) != 1:
        raise ScanError(
            f"cannot tell the sinogram in {path} (it holds {', '.join(arrays) or 'no arrays'}); "
            "save it under the name `sinogram`"
        )
    data = named[found[0]]
    keys = (key for key in GEOMETRY_KEYS if key in named and key not in _NOT_FROM_ARRAYS)
    geometry = {key: named[key].squeeze().tolist() for key in keys}
    if "geometry" in named:
        with decoding(path, "a scan with its geometry in JSON"):
            geometry |= json.loads(named["geometry"].item())
    if "weights" in named and named["weights"].shape != data.shape:
        raise ScanError(f"{path} has weights of shape {named['weights'].shape}, not {data.shape}")
    defaults = dict(_AS_SAVED) if "format_version" in named else {}
    if data.ndim < 3 or found == ["projections"]:
        defaults["order"] = "projections"
    flats, darks, weights = (
        array_stack(named[name], path) if name in named else None for name in _COMPANIONS
    )
    stack = array_stack(data, path)
    return Recording(kind, stack, flats, darks, weights, geometry, defaults, "sinograms")


def _admit(file: IO[bytes], path: Path, reading: Reading, whole: bool) -> None:
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ScanError(f"{path} holds pickled objects, which are never loaded; save plain arrays")
    reading.admit(path, shape, dtype, whole)


def _float32(values: Any) -> np.ndarray:
    plain = values.numpy(force=True) if isinstance(values, torch.Tensor) else values
    return np.asarray(plain, np.float32)
