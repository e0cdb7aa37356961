"""Read one grey image or volume from a DICOM, PNG, TIFF or .npy file."""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qct_torch import memory
from qct_torch.data.slice_order import frame_groups, frame_tag, slice_order

AIR_HU = -1000.0
_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


def read_image(path: str | os.PathLike[str], *, volume: bool = False) -> torch.Tensor:
    """Return the file's image as a (rows, cols) float64 tensor, without rescaling its values.

    CT DICOM comes in Hounsfield units, with padding and anything below air set to air. Colour
    becomes luminance. The format is told from the file's content. With `volume`, a file of several
    slices gives (slices, rows, cols).
    """
    path = Path(path)
    kind, reader = _reader_for(path)
    try:
        return as_image(reader(path, volume), volume=volume)
    except Exception as error:  # the decoders share no exception class
        raise ValueError(f"cannot read {path} as {kind}: {error}") from error


def as_image(values: np.ndarray | torch.Tensor, *, volume: bool = False) -> torch.Tensor:
    """Return a float64 CPU copy of one real, finite slice or, if that is allowed, of a volume."""
    if isinstance(values, torch.Tensor):
        values = values.numpy(force=True)
    values = np.asarray(values)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"an image holds real numbers, not {values.dtype}")
    shape = _sides(values.shape, volume)
    # The copy also gives the native byte order, the only one torch accepts.
    image = np.array(values, dtype=np.float64, order="C").reshape(shape)
    bad = np.argwhere(~np.isfinite(image))
    if len(bad):
        places = zip(("slice", "row", "column")[-image.ndim :], bad[0], strict=True)
        where = ", ".join(f"{axis} {index}" for axis, index in places)
        raise ValueError(f"the image is NaN or infinite at {len(bad)} pixel(s), first at {where}")
    return torch.from_numpy(image)


def _sides(shape: Sequence[int], volume: bool) -> tuple[int, ...]:
    """Check a shape, where possible before any pixel is decoded, and drop its unit axes."""
    sides = tuple(side for side in shape if side != 1)
    if not 2 <= len(sides) <= 2 + volume or 0 in sides:
        cure = "save a slice or (slices, rows, cols)" if volume else "save a single slice"
        raise ValueError(
            f"expected one 2D image{' or a volume' * volume}, got shape {tuple(shape)}; {cure}"
        )
    if sides[2:] in ((3,), (4,)):
        raise ValueError(f"shape {sides} looks like colour, not (slices, rows, cols); make it grey")
    memory.require(32 * math.prod(sides), f"an image of shape {sides}", "crop or shrink it first")
    return sides


def is_in_hounsfield(image: torch.Tensor) -> bool:
    """Files do not say so, but only in those units does an image reach half way down to air."""
    return bool(image.min() < AIR_HU / 2)


def is_image(path: Path) -> bool:
    """A file that is only named like one counts too, so that its damage is reported."""
    try:
        return bool(_reader_for(path))
    except ValueError:
        return path.suffix.lower() in (".dcm", ".png", ".tif", ".tiff", ".npy")


def is_dicom(path: Path) -> bool:
    try:
        return _reader_for(path)[0] == "DICOM"
    except ValueError:
        return False


def _reader_for(path: Path) -> tuple[str, Callable[[Path, bool], np.ndarray]]:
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


def _read_npy(path: Path, volume: bool) -> np.ndarray:
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _read_png(path: Path, volume: bool) -> np.ndarray:
    from PIL import Image

    with Image.open(path) as picture:
        _sides((getattr(picture, "n_frames", 1), picture.height, picture.width), volume=False)
        if picture.mode in ("1", "L", "I", "I;16"):
            return np.asarray(picture)
        rgba = np.asarray(picture.convert("RGBA"))
    return rgba[..., :3] @ _LUMA * (rgba[..., 3] / 255)  # transparent is empty space


def _read_tiff(path: Path, volume: bool) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, count = tiff.series[0], len(tiff.series)
        # Slices that were written one by one are a series each.
        if count > 1 and not (volume and all(s.shape == series.shape for s in tiff.series)):
            raise ValueError(f"expected one image, found {count}")
        page, shape, axes = series.keyframe, (count, *series.shape), f"I{series.axes}"
        colour_axis = axes.find("S") if page.photometric == tifffile.PHOTOMETRIC.RGB else -1
        _sides([side for axis, side in enumerate(shape) if axis != colour_axis], volume)
        values = np.stack([each.asarray() for each in tiff.series])
        if colour_axis >= 0:
            return np.moveaxis(values, colour_axis, -1)[..., :3] @ _LUMA
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            return _inverted(values)
    return values


def _read_dicom(path: Path, volume: bool) -> np.ndarray:
    import pydicom
    from pydicom.pixels import apply_modality_lut
    from pydicom.uid import ImplicitVRLittleEndian

    dataset = pydicom.dcmread(path, force=True)
    if "PixelData" not in dataset:
        raise ValueError("it holds no pixel data")
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian  # the standard's default
    frames = int(dataset.get("NumberOfFrames") or 1)
    _sides((frames, dataset.Rows, dataset.Columns), volume)
    order = slice_order([partial(frame_tag, dataset, frame) for frame in range(frames)])
    stored = dataset.pixel_array[order] if frames > 1 else dataset.pixel_array[None]
    if dataset.SamplesPerPixel == 3:
        return stored @ _LUMA

    padding = _padding_mask(dataset, stored)
    parts = zip(stored, order, strict=True)
    rescaled = [apply_modality_lut(part, _rescale_tags(dataset, frame)) for part, frame in parts]
    values = np.array(rescaled, dtype=np.float64)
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


def _rescale_tags(dataset: Any, frame: int) -> Any:
    """Enhanced CT keeps the slope and intercept in its functional groups."""
    for group in frame_groups(dataset, frame):
        if group.get("PixelValueTransformationSequence"):
            return group.PixelValueTransformationSequence[0]
    return dataset


def _inverted(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.float64)
    return values.max() + values.min() - values
