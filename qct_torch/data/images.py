"""Read one grey image from a DICOM, PNG, TIFF or .npy file."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qct_torch import memory

AIR_HU = -1000.0
_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


def read_image(path: str | os.PathLike[str]) -> torch.Tensor:
    """Return the file's image as a (rows, cols) float64 tensor, without rescaling its values.

    CT DICOM comes in Hounsfield units, with padding and anything below air set to air. Colour
    becomes luminance. The format is told from the file's content.
    """
    path = Path(path)
    kind, reader = _reader_for(path)
    try:
        return as_image(reader(path))
    except Exception as error:  # the decoders share no exception class
        raise ValueError(f"cannot read {path} as {kind}: {error}") from error


def as_image(values: np.ndarray | torch.Tensor) -> torch.Tensor:
    """Return a (rows, cols) float64 CPU copy of `values`, which must be one real, finite slice."""
    if isinstance(values, torch.Tensor):
        values = values.numpy(force=True)
    values = np.asarray(values)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"an image holds real numbers, not {values.dtype}")
    shape = _slice_shape(values.shape)
    # The copy also gives the native byte order, the only one torch accepts.
    image = np.array(values, dtype=np.float64, order="C").reshape(shape)
    bad = np.argwhere(~np.isfinite(image))
    if len(bad):
        row, col = bad[0]
        raise ValueError(
            f"the image is NaN or infinite at {len(bad)} pixel(s), first at row {row}, column {col}"
        )
    return torch.from_numpy(image)


def _slice_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Check a shape, where possible before any pixel is decoded, and drop its unit axes."""
    sides = tuple(side for side in shape if side != 1)
    if len(sides) != 2 or 0 in sides:
        raise ValueError(f"expected one 2D image, got shape {tuple(shape)}; save a single slice")
    memory.require(32 * math.prod(sides), f"an image of shape {sides}", "crop or shrink it first")
    return sides


def _reader_for(path: Path) -> tuple[str, Callable[[Path], np.ndarray]]:
    with path.open("rb") as file:
        head = file.read(132)
    if not head:
        raise ValueError(f"{path} is empty")
    if head[128:] == b"DICM":  # first, because a DICOM preamble may hold a TIFF header
        return "DICOM", _read_dicom
    if head.startswith(b"\x89PNG"):
        return "PNG", _read_png
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return "TIFF", _read_tiff
    if head.startswith(b"\x93NUMPY"):
        return ".npy", _read_npy
    if head.startswith((b"\x02\0", b"\x08\0")):  # old DICOM starts directly with its first tag
        return "DICOM", _read_dicom
    raise ValueError(f"{path} is not a DICOM, PNG, TIFF or .npy file; convert it to one of those")


def _read_npy(path: Path) -> np.ndarray:
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _read_png(path: Path) -> np.ndarray:
    from PIL import Image

    with Image.open(path) as picture:
        _slice_shape((getattr(picture, "n_frames", 1), picture.height, picture.width))
        if picture.mode in ("1", "L", "I", "I;16"):
            return np.asarray(picture)
        rgba = np.asarray(picture.convert("RGBA"))
    return rgba[..., :3] @ _LUMA * (rgba[..., 3] / 255)  # transparent is empty space


def _read_tiff(path: Path) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        if len(tiff.series) != 1:
            raise ValueError(f"expected one image, found {len(tiff.series)}")
        series = tiff.series[0]
        page = series.keyframe
        colour_axis = series.axes.find("S") if page.photometric == tifffile.PHOTOMETRIC.RGB else -1
        _slice_shape([side for axis, side in enumerate(series.shape) if axis != colour_axis])
        values = series.asarray()
        if colour_axis >= 0:
            return np.moveaxis(values, colour_axis, -1)[..., :3] @ _LUMA
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            return _inverted(values)
    return values


def _read_dicom(path: Path) -> np.ndarray:
    import pydicom
    from pydicom.pixels import apply_modality_lut
    from pydicom.uid import ImplicitVRLittleEndian

    dataset = pydicom.dcmread(path, force=True)
    if "PixelData" not in dataset:
        raise ValueError("it holds no pixel data")
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian  # the standard's default
    _slice_shape((int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns))
    stored = dataset.pixel_array
    if dataset.SamplesPerPixel == 3:
        return stored @ _LUMA

    padding = _padding_mask(dataset, stored)
    values = apply_modality_lut(stored, _rescale_tags(dataset)).astype(np.float64)
    if dataset.get("Modality", "CT") == "CT":
        return np.where(padding, AIR_HU, np.maximum(values, AIR_HU))
    if dataset.PhotometricInterpretation == "MONOCHROME1":
        values = _inverted(values)
    return np.where(padding, values[~padding].min(initial=values.max()), values)


def _padding_mask(dataset: Any, stored: np.ndarray) -> np.ndarray:
    """Padding is defined on stored values, so it must be found before rescaling."""
    value = dataset.get("PixelPaddingValue")
    if value is None:
        return np.zeros(stored.shape, dtype=bool)
    limit = dataset.get("PixelPaddingRangeLimit")
    ends = np.array([value, value if limit is None else limit])
    if stored.dtype.kind == "i":
        ends = ends.astype(np.int16)  # some scanners write a negative value as unsigned
    return (stored >= ends.min()) & (stored <= ends.max())


def _rescale_tags(dataset: Any) -> Any:
    """Enhanced CT keeps the slope and intercept in its functional groups."""
    for name in ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"):
        for group in dataset.get(name, []):
            if group.get("PixelValueTransformationSequence"):
                return group.PixelValueTransformationSequence[0]
    return dataset


def _inverted(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.float64)
    return values.max() + values.min() - values
