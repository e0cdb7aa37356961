"""Decode the frames of a PNG, BMP, JPEG, DICOM or MetaImage file, each by its library."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qct_torch import memory
from qct_torch.scans.formats.recording import ScanError

PNG_SIGNATURE = b"\x89PNG"
SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg", ".dcm", ".mha", ".mhd")
_HEADER_BYTES = 2**16
_JPEG_ROUNDING = 2  # levels by which the channels of a grey picture may differ


class StoredFrames(NamedTuple):
    """A file's content, not yet decoded. `read` takes the frames' numbers."""

    shape: tuple[int, int, int]
    dtype: Any
    read: Callable[[Sequence[int]], Iterator[np.ndarray]]
    other_files: Sequence[Path] = ()


def picture_kind(path: Path) -> str:
    """By the file's first bytes. What is none of the others is left to the TIFF reader."""
    with path.open("rb") as file:
        head = file.read(256)
    return next((kind for kind, (mark, _) in _KINDS.items() if re.match(mark, head)), "TIFF")


def frames_of(path: Path) -> StoredFrames | None:
    """None for a TIFF file."""
    kind = picture_kind(path)
    return _KINDS[kind][1](path) if kind in _KINDS else None


def grey(channels: np.ndarray, path: Path, tolerance: int = 0) -> np.ndarray:
    """The one channel of (rows, cols, channels), or the first of three that are alike."""
    channels = np.atleast_3d(channels)
    if channels.shape[2] > 2 and np.ptp(channels[..., :3], axis=2).max() > tolerance:
        raise ScanError(f"{path} is a colour picture; save the projections as grey")
    return channels[..., 0]


def png_header(path: Path) -> tuple[tuple[int, int], np.dtype] | None:
    """The shape and type of the pixels, or None if the file is no PNG."""
    with path.open("rb") as file:
        head = file.read(25)
    if not head.startswith(PNG_SIGNATURE):
        return None
    width, height, bits = struct.unpack(">IIB", head[16:])
    return (height, width), np.dtype(np.uint16 if bits == 16 else np.uint8)


def png_pixels(path: Path) -> np.ndarray:
    from imagecodecs import png_decode  # Pillow keeps only 8 bits of grey that is saved as colour

    return grey(png_decode(path.read_bytes()), path)


def _png(path: Path) -> StoredFrames:
    shape, dtype = png_header(path) or ((0, 0), None)
    return StoredFrames((1, *shape), dtype, lambda numbers: (png_pixels(path) for _ in numbers))


def _photograph(path: Path) -> StoredFrames:
    from PIL import ExifTags, Image, ImageOps

    with Image.open(path) as image:
        is_sideways = image.getexif().get(ExifTags.Base.Orientation, 1) > 4
        height, width = image.size if is_sideways else image.size[::-1]
        tolerance = _JPEG_ROUNDING * (image.format != "BMP")

    def read(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        with Image.open(path) as image:
            upright = ImageOps.exif_transpose(image)
            channels = np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))
        return (grey(channels, path, tolerance) for _ in numbers)

    return StoredFrames((1, height, width), np.uint8, read)


def _dicom(path: Path) -> StoredFrames:
    import pydicom
    from pydicom.pixels import apply_modality_lut, iter_pixels

    header = pydicom.dcmread(path, stop_before_pixels=True)
    if "CT Image Storage" in pydicom.uid.UID(header.get("SOPClassUID", "")).name:
        raise ScanError(f"{path} holds reconstructed slices, not projections; use qct simulate")

    def read(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        for pixels in iter_pixels(path, indices=numbers):
            yield apply_modality_lut(grey(pixels, path), header)

    shape = int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns
    return StoredFrames(shape, f"u{max(1, header.BitsAllocated // 8)}", read)


def _meta_image(path: Path) -> StoredFrames:
    import SimpleITK

    with path.open("rb") as file:
        text = file.read(_HEADER_BYTES).decode(errors="replace")
    keys, _, files = text.partition("ElementDataFile")
    names = (line.strip("= \r\t") for line in files.split("\n"))
    is_local = re.match(r"\s*=\s*local\s", files, re.IGNORECASE)
    others = [] if is_local else [path.parent / name for name in names if name]
    reader: Any = SimpleITK.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    if (axes := len(size := reader.GetSize())) not in (2, 3):
        raise ScanError(f"{path} has {axes} axes; expected projections as (views, rows, bins)")
    shape = (*size, 1)[2], size[1], size[0]

    def read(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        if axes == 2 or re.search(r"CompressedData\s*=\s*[Tt1]", keys):
            memory.require(16 * np.prod(size, dtype=float), str(path), "Save it uncompressed.")
            whole = SimpleITK.GetArrayFromImage(reader.Execute()).reshape(*shape, -1)
            yield from (grey(whole[number], path) for number in numbers)
            return
        reader.SetExtractSize([*size[:2], 1])
        for number in numbers:
            reader.SetExtractIndex([0, 0, number])
            yield grey(SimpleITK.GetArrayFromImage(reader.Execute())[0], path)

    return StoredFrames(shape, np.float32, read, [other for other in others if other.is_file()])


_KINDS: dict[str, tuple[bytes, Callable[[Path], StoredFrames]]] = {
    "DICOM": (rb"(?s).{128}DICM", _dicom),  # first, since its preamble may be another format's
    "PNG": (PNG_SIGNATURE, _png),
    "BMP": (rb"(?s)BM.{4}\0{4}", _photograph),
    "JPEG": (rb"\xff\xd8\xff", _photograph),
    "MetaImage": (rb"(?s)(.*\n)?\s*(ObjectType|NDims)\s*=", _meta_image),
}
