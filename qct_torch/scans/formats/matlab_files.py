"""Read MATLAB files, v5 and v7.3: HelTomo structures, or plain named arrays."""

import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats.hdf5_storage import load_filters
from qct_torch.scans.formats.numpy_files import named_arrays
from qct_torch.scans.formats.recording import Reading, Recording, ScanError, array_stack

_HEADER_BYTES = 128
_COMPRESSED = 15
# The image's side is rounded down to a power of two if that keeps this share of the detector.
_LEAST_COVERAGE = 0.9


def read_mat5(path: Path, reading: Reading) -> Recording:
    from scipy.io import loadmat, whosmat

    reading.admit(path, (_unpacked_bytes(path),), np.uint8, whole=True)
    with path.open("rb") as file:
        for _, shape, _ in whosmat(file):
            reading.admit(path, shape, np.float64, whole=True)
        file.seek(0)
        variables = loadmat(file, simplify_cells=True)
    return _recording(
        {key: item for key, item in variables.items() if key[:2] != "__"}, path, reading
    )


def read_mat73(path: Path, reading: Reading) -> Recording:
    import h5py

    def content(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            return {name: content(item) for name, item in node.items() if name[0] != "#"}
        reading.admit(path, node.shape, node.dtype, whole=True)
        load_filters(node)
        values = np.asarray(node[()])
        if node.attrs.get("MATLAB_class") in (b"char", "char") and values.dtype.kind == "u":
            return "".join(map(chr, values.ravel())).strip("\0")
        return values.T.squeeze()  # MATLAB stores columns first

    with h5py.File(path, "r") as file:
        return _recording(content(file), path, reading)


def _unpacked_bytes(path: Path) -> int:
    """What the variables' tags claim, without unpacking them."""
    total = 0
    with path.open("rb") as file:
        tag = "<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II"
        while len(head := file.read(8)) == 8:
            kind, size = struct.unpack(tag, head)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise ValueError("it ends in the middle of a variable")
            if kind == _COMPRESSED:
                _, size = struct.unpack(tag, zlib.decompressobj().decompress(file.read(1024), 8))
            total += size
            file.seek(end)
    return total


def _recording(variables: dict[str, Any], path: Path, reading: Reading) -> Recording:
    scans = {
        name: item
        for name, item in {"/": variables, **variables}.items()
        if isinstance(item, dict) and {"sinogram", "parameters"} <= item.keys()
    }
    if scans:
        name, notes = reading.choose(path, list(scans))
        recording = _heltomo(np.asarray(scans[name]["sinogram"]), scans[name]["parameters"], path)
        return replace(recording, notes=notes)
    arrays = {name: np.asarray(item) for name, item in variables.items()}
    return named_arrays("MATLAB", arrays, path)


def _heltomo(sinogram: np.ndarray, parameters: dict[str, Any], path: Path) -> Recording:
    if sinogram.ndim != 2:
        raise ScanError(
            f"{path} holds a sinogram of shape {sinogram.shape}; "
            "cone-beam data are not supported, so export the central slice as a 2D sinogram"
        )

    def length(*names: str) -> float | None:
        return next((float(parameters[name]) for name in names if name in parameters), None)

    geometry: dict[str, Any] = {"beam": "fan", "length_unit": parameters.get("distanceUnit", "mm")}
    if "angles" in parameters:
        angles = np.ravel(parameters["angles"])
        geometry |= {"angles": angles, "angle_unit": "degrees"}
        if len(sinogram) != len(angles) == sinogram.shape[1]:
            sinogram = sinogram.T
    source, span = length("distanceSourceOrigin"), length("distanceSourceDetector")
    unbinned = length("pixelSize")
    binned = unbinned and unbinned * (length("binningPost") or 1)
    bins = sinogram.shape[1]
    power_of_two = 1 << (bins.bit_length() - 1)
    geometry |= {
        "source_distance": source,
        "detector_distance": span - source if span and source else None,
        "bin_size": length("pixelSizePost") or binned,
    }
    if pixel_size := length("effectivePixelSizePost"):
        side = power_of_two if power_of_two >= _LEAST_COVERAGE * bins else bins
        geometry |= {"size": side, "pixel_size": pixel_size}
    defaults = {"signal": "line_integrals"}
    return Recording("HelTomo", array_stack(sinogram, path), geometry=geometry, defaults=defaults)
