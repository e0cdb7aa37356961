"""Read the pages of one or many TIFF or PNG files as a stack, a few rows at a time."""

import math
import struct
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qct_torch import memory
from qct_torch.scans.formats.recording import Reading, Recording, ScanError, Stack, decoding

PNG_SIGNATURE = b"\x89PNG"


class _Page(NamedTuple):
    path: Path
    number: int
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None  # of its pixels, if they lie in the file as they do in memory


def read_tiff(path: Path, reading: Reading) -> Recording:
    stack = tiff_stack([path], reading)
    kind = picture_kind(path)
    if stack.shape[0] == 1:
        defaults = {"order": "projections"}
        return Recording(kind, stack.swapped(), defaults=defaults, usual_order="sinograms")
    return Recording(kind, stack)


def picture_kind(path: Path) -> str:
    return "PNG" if png_header(path) else "TIFF"


def tiff_stack(paths: Sequence[Path], reading: Reading) -> Stack:
    pages: list[_Page] = []
    for path in paths:
        with decoding(path, "TIFF or PNG"):
            pages += _pages(path, reading)
    first = pages[0]
    for page in pages:
        if page.shape != first.shape:
            raise ScanError(
                f"{page.path} has a page of shape {page.shape}, and {first.path} one of "
                f"{first.shape}; remove what is not part of the scan"
            )
    height, width = first.shape
    reading.admit(first.path.parent, (len(pages), height, width), first.dtype)
    reading.files += paths

    def take(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(frames), len(rows), width), np.float32)
        for at, pixels in enumerate(_pixels([pages[frame] for frame in frames])):
            values[at] = pixels[rows]
        return values

    return Stack((len(pages), height, width), take, first.offset is None)


def _pages(path: Path, reading: Reading) -> list[_Page]:
    import tifffile

    if header := png_header(path):
        return [_Page(path, 0, *header, None)]
    size = path.stat().st_size
    pages = []
    with tifffile.TiffFile(path) as tiff:
        for number, listed in enumerate(tiff.pages):
            page: Any = listed
            reading.admit(path, page.shape, page.dtype)
            if page.is_reduced:
                continue
            if len(page.shape) != 2 and page.axes != "SYX":
                raise ScanError(f"{path} has colour pages of shape {page.shape}; save them as grey")
            if max(np.add(page.dataoffsets, page.databytecounts)) > size:
                raise ValueError(f"it ends in the middle of page {number}")
            dtype = page.dtype.newbyteorder(tiff.byteorder)
            offset = page.dataoffsets[0] if page.is_final else None
            # ImageJ describes only the first page of a large stack, and tifffile stores a stack
            # of three or four frames as the planes of one page.
            count = math.prod(page.shape[:-2])
            if tiff.is_imagej and len(tiff.pages) == 1:
                count = (tiff.imagej_metadata or {}).get("images", count)
            shape = page.shape[-2:]
            reading.admit(path, (count, *shape), dtype)
            step = math.prod(shape) * dtype.itemsize
            if offset is None and count > 1:
                raise ScanError(f"{path} has compressed colour planes; save one grey page a frame")
            if offset is not None and offset + count * step > size:
                raise ValueError(f"it is too short for {count} page(s) of shape {shape}")
            for plane in range(count):
                pages.append(_Page(path, number, shape, dtype, offset and offset + plane * step))
        if not pages or _names_another_page(tiff):
            raise ValueError("some of its pages are missing")
    return pages


def _names_another_page(tiff: Any) -> bool:
    """tifffile only logs a broken chain of pages, and returns those before the break."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize)


def _pixels(pages: list[_Page]) -> Iterator[np.ndarray]:
    for (path, is_packed), group in groupby(pages, lambda page: (page.path, page.offset is None)):
        with decoding(path, "TIFF or PNG"):
            if is_packed:
                yield from _unpacked(path, list(group))
            else:
                for page in group:
                    yield np.memmap(path, page.dtype, "r", page.offset or 0, page.shape)


def _unpacked(path: Path, pages: list[_Page]) -> Iterator[np.ndarray]:
    import tifffile

    memory.require(8 * math.prod(pages[0].shape), f"A page of {path}", "Save it uncompressed.")
    if png_header(path):
        yield from (png_pixels(path) for _ in pages)
        return
    with tifffile.TiffFile(path) as tiff:
        yield from (tiff.pages[page.number].asarray() for page in pages)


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

    channels = np.atleast_3d(png_decode(path.read_bytes()))
    if channels.shape[2] > 2 and (channels[..., 1:3] != channels[..., :1]).any():
        raise ScanError(f"{path} is a colour picture; save the projections as grey")
    return channels[..., 0]
