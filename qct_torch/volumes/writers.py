"""Image files that carry their voxel size, written one slice at a time."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from qct_torch.checks import one_of
from qct_torch.reconstruction.result import Reconstruction
from qct_torch.volumes.layers import MILLIMETRES, Grid, StoredLayer, Window
from qct_torch.volumes.volume_files import write_nifti, write_nrrd, write_raw, write_vgi, write_zarr

DTYPES = ("float32", "uint16")
# The fields of a result that become files of the same names.
LAYERS = {
    "image": np.float32,
    "labels": np.uint8,
    "uncertainty": np.float32,
    "probability": np.float32,
}
# TIFF's offsets have 32 bits. Beyond them ImageJ keeps one directory for all the pages.
LARGEST_PAGED_TIFF = 2**32 - 2**25
_TIFF_DIRECTORY_BYTES = 256

Layers = Mapping[str, np.ndarray]


def layers_of(result: Reconstruction) -> dict[str, np.ndarray]:
    """Whichever of `LAYERS` the result has."""
    return {
        name: tensor.numpy(force=True).astype(dtype)
        for name, dtype in LAYERS.items()
        if (tensor := getattr(result, name)) is not None
    }


def file_names(file_format: str) -> tuple[str, ...]:
    """Every file or folder that a result can become."""
    suffixes = _FORMATS[one_of("format", file_format, _FORMATS)]
    return tuple(name + suffix for name in LAYERS for suffix in suffixes)


def layer_writers(
    read: Callable[[int, str], np.ndarray],
    names: Iterable[str],
    grid: Grid,
    file_format: str,
    dtype: str = "float32",
    window: Window | None = None,
) -> dict[str, Callable[[Path], None]]:
    """A writer for each layer's files. `read(index, name)` gives one slice of a layer.

    `dtype` and `window` are the image's. The other layers keep their values.
    """

    def stored(name: str) -> StoredLayer:
        layer = StoredLayer(name, grid, lambda index: read(index, name), np.dtype(LAYERS[name]))
        return replace(layer, dtype=np.dtype(dtype), window=window) if name == "image" else layer

    return {
        name + suffix: partial(write, layer=stored(name))
        for name in names
        for suffix, write in _FORMATS[file_format].items()
    }


def _write_tiff(path: Path, layer: StoredLayer) -> None:
    _write_pages(path, layer, layer.pages(), layer.grid.slices)


def _write_series(path: Path, layer: StoredLayer) -> None:
    path.mkdir()
    digits = max(4, len(str(layer.grid.slices - 1)))
    for index, page in enumerate(layer.pages()):
        _write_pages(path / f"{layer.name}_{index:0{digits}d}.tif", layer, [page], 1)


def _write_pages(path: Path, layer: StoredLayer, pages: Iterable[np.ndarray], count: int) -> None:
    grid, is_stack = layer.grid, count > 1
    page_bytes = math.prod(grid.shape) * layer.dtype.itemsize + _TIFF_DIRECTORY_BYTES
    metadata: dict[str, object] = {
        "axes": "ZYX" if is_stack else "YX",
        "spacing": grid.slice_spacing,
        # The description is ASCII, in which ImageJ reads "um" as micrometres.
        "unit": (grid.unit or "pixel").replace("µ", "u"),
    }
    if layer.window and layer.stored_window:
        metadata |= zip(("min", "max"), layer.stored_window, strict=True)
        metadata |= zip(("window_low", "window_high"), layer.window, strict=True)
    if layer.is_scaled:  # ImageJ's straight-line calibration
        metadata |= {"cf": 0, "c0": layer.scale[1], "c1": layer.scale[0], "vunit": layer.value_unit}
    tifffile.imwrite(
        path,
        iter(pages),
        shape=(count, *grid.shape) if is_stack else grid.shape,
        dtype=layer.dtype,
        imagej=True,
        truncate=is_stack and count * page_bytes > LARGEST_PAGED_TIFF,
        resolution=(1 / grid.pixel_size, 1 / grid.pixel_size),
        metadata=metadata,
    )


def _write_hdf5(path: Path, layer: StoredLayer) -> None:
    import h5py

    # HDF5 cannot close a file after a failed write, so it only lays the file out.
    grid, layout = layer.grid, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with path.open("w+b") as stream:
        with h5py.File(stream, "w") as file:
            data = file.create_dataset(layer.name, grid.sides[::-1], layer.dtype, dcpl=layout)
            data.attrs.update(layer.facts, voxel_size=grid.voxel_size, unit=grid.unit or "unknown")
            if grid.unit in MILLIMETRES:
                micrometres = MILLIMETRES[grid.unit] / MILLIMETRES["um"]
                data.attrs["element_size_um"] = np.array(grid.voxel_size) * micrometres
            offset = data.id.get_offset()
        stream.seek(offset)
        for page in layer.pages():
            stream.write(page.tobytes())


_FORMATS: dict[str, dict[str, Callable[..., None]]] = {
    "tiff": {".tif": _write_tiff},
    "tiff_series": {"": _write_series},
    "hdf5": {".h5": _write_hdf5},
    "nifti": {".nii.gz": write_nifti},
    "nrrd": {".nrrd": write_nrrd},
    "zarr": {".ome.zarr": write_zarr},
    "vgi": {".raw": write_raw, ".vgi": write_vgi},
}
