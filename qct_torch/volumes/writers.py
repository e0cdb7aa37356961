"""Image files that carry their voxel size, written one slice at a time."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from qct_torch.checks import one_of
from qct_torch.reconstruction.result import Reconstruction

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
_MICROMETRES = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}

Layers = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Grid:
    """The extent of a volume, and its voxels' size in `unit` (None if that is unknown)."""

    slices: int
    shape: tuple[int, int]
    pixel_size: float = 1.0
    slice_spacing: float = 1.0
    unit: str | None = None

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        return self.slice_spacing, self.pixel_size, self.pixel_size


def layers_of(result: Reconstruction) -> dict[str, np.ndarray]:
    """Whichever of `LAYERS` the result has."""
    return {
        name: tensor.numpy(force=True).astype(dtype)
        for name, dtype in LAYERS.items()
        if (tensor := getattr(result, name)) is not None
    }


def file_names(file_format: str) -> tuple[str, ...]:
    """Every file that a result can become."""
    suffix, _ = _FORMATS[one_of("format", file_format, _FORMATS)]
    return tuple(name + suffix for name in LAYERS)


def layer_writers(
    read: Callable[[int, str], np.ndarray], names: Iterable[str], grid: Grid, file_format: str
) -> dict[str, Callable[[Path], None]]:
    """A writer for each layer's file. `read(index, name)` gives one slice of a layer."""
    suffix, write = _FORMATS[file_format]

    def write_layer(name: str, path: Path) -> None:
        write(path, name, (read(index, name) for index in range(grid.slices)), grid)

    return {name + suffix: partial(write_layer, name) for name in names}


def _write_tiff(path: Path, name: str, pages: Iterable[np.ndarray], grid: Grid) -> None:
    page_bytes = math.prod(grid.shape) * np.dtype(LAYERS[name]).itemsize + _TIFF_DIRECTORY_BYTES
    is_stack = grid.slices > 1
    tifffile.imwrite(
        path,
        iter(pages),
        shape=(grid.slices, *grid.shape) if is_stack else grid.shape,
        dtype=LAYERS[name],
        imagej=True,
        truncate=is_stack and grid.slices * page_bytes > LARGEST_PAGED_TIFF,
        resolution=(1 / grid.pixel_size, 1 / grid.pixel_size),
        metadata={
            "axes": "ZYX" if is_stack else "YX",
            "spacing": grid.slice_spacing,
            # The description is ASCII, in which ImageJ reads "um" as micrometres.
            "unit": (grid.unit or "pixel").replace("µ", "u"),
        },
    )


def _write_hdf5(path: Path, name: str, pages: Iterable[np.ndarray], grid: Grid) -> None:
    import h5py

    # HDF5 cannot close a file after a failed write, so it only lays the file out.
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with path.open("w+b") as stream:
        with h5py.File(stream, "w") as file:
            data = file.create_dataset(name, (grid.slices, *grid.shape), LAYERS[name], dcpl=layout)
            data.attrs["voxel_size"] = grid.voxel_size
            data.attrs["unit"] = grid.unit or "unknown"
            if grid.unit in _MICROMETRES:
                data.attrs["element_size_um"] = np.array(grid.voxel_size) * _MICROMETRES[grid.unit]
            offset = data.id.get_offset()
        stream.seek(offset)
        for page in pages:
            stream.write(page.tobytes())


_FORMATS = {"tiff": (".tif", _write_tiff), "hdf5": (".h5", _write_hdf5)}
