"""The files that volume viewers take: NIfTI, NRRD, VGStudio's raw volume and OME-Zarr."""

import gzip
import math
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from qct_torch.volumes.layers import MILLIMETRES, StoredLayer

_NIFTI_SIDE = 2**15 - 1  # beyond it, NIfTI-2
_NRRD_TYPES = {"float32": "float", "uint16": "ushort", "uint8": "uchar"}
_ZARR_UNITS = {"nm": "nano", "um": "micro", "µm": "micro", "mm": "milli", "cm": "centi", "m": ""}
_CHUNK, _SMALLEST_LEVEL = (16, 256, 256), 32


def write_nifti(path: Path, layer: StoredLayer) -> None:
    import nibabel

    grid = layer.grid
    header: Any = (
        nibabel.Nifti2Header if max(grid.sides) > _NIFTI_SIDE else nibabel.Nifti1Header
    )()
    header.set_data_dtype(layer.dtype)
    header.set_data_shape(grid.sides)
    header.set_qform(grid.affine, "scanner")
    header.set_sform(grid.affine, "scanner")
    header.set_xyzt_units("mm" if grid.unit else "unknown")
    header.set_slope_inter(*layer.scale)
    header["cal_min"], header["cal_max"] = layer.window or (0, 0)
    header["descrip"] = _description(layer)
    with gzip.open(path, "wb", compresslevel=1) as file:
        header.write_to(file)
        _write_pages(file, layer)


def write_nrrd(path: Path, layer: StoredLayer) -> None:
    grid = layer.grid
    *steps, origin = (f"({_numbers(own, ',')})" for own in grid.affine[:3].T)
    fields = {
        "type": _NRRD_TYPES[layer.dtype.name],
        "dimension": 3,
        "space": "right-anterior-superior",
        "sizes": _numbers(grid.sides),
        "space directions": " ".join(steps),
        "space origin": origin,
        **({"space units": '"mm" "mm" "mm"'} if grid.unit else {}),
        **dict(
            zip(("old min", "old max"), layer.window or (), strict=True) if layer.is_scaled else ()
        ),
        "kinds": "domain domain domain",
        "endian": "little",
        "encoding": "raw",
    }
    lines = [f"{key}: {value}" for key, value in fields.items()]
    lines += [f"value_unit:={layer.value_unit}"]
    lines += [f"window:={_numbers(layer.window)}"] if layer.window else []
    with path.open("wb") as file:
        file.write("\n".join(["NRRD0004", *lines, "", ""]).encode())
        _write_pages(file, layer)


def write_raw(path: Path, layer: StoredLayer) -> None:
    with path.open("wb") as file:
        _write_pages(file, layer)


def write_vgi(path: Path, layer: StoredLayer) -> None:
    """The header of the .raw file of the same name. VGStudio shows it through 16 bits."""
    grid, sides = layer.grid, _numbers(layer.grid.sides)
    ends = layer.stored_window or _extremes(layer)
    path.write_text(
        f"""{{volume1}}
[representation]
size = {sides}
datatype = unsigned integer
datarange = 0 65535
bitsperelement = 16
[file1]
RegionOfInterestStart = 0 0 0
RegionOfInterestEnd = {_numbers(side - 1 for side in grid.sides)}
FileFormat = raw
Size = {sides}
Name = {path.with_suffix(".raw").name}
Datatype = {"float" if layer.dtype.kind == "f" else "unsigned integer"}
datarange = {_numbers(ends)}
BitsPerElement = {8 * layer.dtype.itemsize}
{{volumeprimitive1}}
[geometry]
status = visible
resolution = {_numbers(np.abs(grid.affine.diagonal()[:3]))}
unit = {"mm" if grid.unit in MILLIMETRES else "pixel"}
[volume]
volume = volume1
[description]
text = {_description(layer)}
""",
        encoding="ascii",
    )


def write_zarr(path: Path, layer: StoredLayer) -> None:
    """OME-Zarr 0.4, which more viewers read than any later version."""
    import zarr

    grid, group = layer.grid, zarr.open_group(path, mode="w", zarr_format=2)
    shape, voxel = np.array([grid.slices, *grid.shape]), np.array(grid.voxel_size)
    size, pages, levels = voxel, layer.pages(), list[dict[str, Any]]()
    corner = np.multiply(grid.origin[::-1], (-1 if grid.descends else 1, -1, 1))
    while True:
        array = group.create_array(
            name := str(len(levels)),
            shape=shape.tolist(),
            dtype=layer.dtype,
            chunks=np.minimum(_CHUNK, shape).tolist(),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        moves = {"scale": size, "translation": corner + (size - voxel) / 2}
        moved = [{"type": kind, kind: own.tolist()} for kind, own in moves.items()]
        levels.append({"path": name, "coordinateTransformations": moved})
        pages = _stored(pages, array)
        if shape.max() <= (_SMALLEST_LEVEL if len(levels) > 1 else 1):
            break
        pages = _halved(pages, averages=layer.name != "labels")
        size, shape = size * np.minimum(shape, 2), -(-shape // 2)
    deque(pages, 0)

    unit = {"unit": f"{_ZARR_UNITS[grid.unit]}meter"} if grid.unit else {}
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
    low, high = layer.stored_window or _extremes(layer)
    shown = {"min": low, "max": high, "start": low, "end": high}
    group.update_attributes(
        {
            "multiscales": [
                {"version": "0.4", "name": layer.name, "axes": axes, "datasets": levels}
            ],
            "omero": {"channels": [{"label": layer.name, "color": "FFFFFF", "window": shown}]},
            **layer.facts,
        }
    )


def _stored(pages: Iterator[np.ndarray], array: Any) -> Iterator[np.ndarray]:
    """Write them a layer of chunks at a time, and hand them on."""
    for first in range(0, array.shape[0], depth := array.chunks[0]):
        array[first : first + depth] = block = np.stack([*islice(pages, depth)])
        yield from block


def _halved(pages: Iterator[np.ndarray], averages: bool) -> Iterator[np.ndarray]:
    for page in pages:
        pair = np.stack([page, next(pages, page)])
        if not averages:
            yield page[::2, ::2]
            continue
        pair = np.pad(pair, [(0, side % 2) for side in pair.shape], "edge")
        means = pair.reshape(2, pair.shape[1] // 2, 2, -1, 2).mean((0, 2, 4), np.float32)
        yield (means if page.dtype.kind == "f" else means.round()).astype(page.dtype)


def _write_pages(file: IO[bytes] | gzip.GzipFile, layer: StoredLayer) -> None:
    for page in layer.pages():
        file.write(page.tobytes())


def _extremes(layer: StoredLayer) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for page in layer.pages():
        low, high = min(low, float(page.min())), max(high, float(page.max()))
    return low, high


def _description(layer: StoredLayer) -> str:
    window = f", window {_numbers(layer.window)}" if layer.window else ""
    return f"{layer.name} in {layer.value_unit}{window}"


def _numbers(values: Iterable[float], separator: str = " ") -> str:
    return separator.join(f"{value + 0:.9g}" for value in values)
