"""Read the pages of one or many TIFF or other picture files as a stack, a few rows at a time."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qct_torch import memory
from qct_torch.released import former_names
from qct_torch.scans.formats.picture_files import frames_of, grey, picture_kind
from qct_torch.scans.formats.recording import Reading, Recording, ScanError, Stack, decoding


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


def tiff_stack(paths: Sequence[Path], reading: Reading) -> Stack:
    pages: list[_Page] = []
    for path in paths:
        with decoding(path, picture_kind(path)):
            pages += _pages(path, reading, len(paths) > 1)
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
        for at, pixels in enumerate(_pixels([pages[frame] for frame in frames], rows)):
            values[at] = pixels
        return values

    return Stack((len(pages), height, width), take, first.offset is None)


def _pages(path: Path, reading: Reading, in_series: bool) -> list[_Page]:
    if frames := frames_of(path):
        reading.admit(path, frames.shape, frames.dtype)
        reading.files += frames.other_files
        count, *sides = frames.shape
        return [_Page(path, at, (*sides,), np.dtype(frames.dtype), None) for at in range(count)]
    size = path.stat().st_size
    pages = []
    with _opened(path) as tiff:
        for number, listed in enumerate(tiff.pages):
            page: Any = listed
            reading.admit(path, page.shape, page.dtype)
            if page.is_reduced:
                continue
            if page.axes not in ("YX", "YXS", "SYX"):
                raise ScanError(f"{path} has pages of shape {page.shape}; save one page a frame")
            if max(np.add(page.dataoffsets, page.databytecounts)) > size:
                raise ValueError(f"it ends in the middle of page {number}")
            dtype = page.dtype.newbyteorder(tiff.byteorder)
            may_be_grey = page.axes == "SYX" and (in_series or len(tiff.pages) > 1)
            if page.axes == "YXS" or (may_be_grey and _has_like_planes(page)):
                pages.append(_Page(path, number, (page.imagelength, page.imagewidth), dtype, None))
                continue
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


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile logs each broken tag of each file. What would harm the pixels is checked here."""
    import tifffile

    log = logging.getLogger("tifffile")
    was_disabled, log.disabled = log.disabled, True
    try:
        with tifffile.TiffFile(path) as tiff:
            yield tiff
    finally:
        log.disabled = was_disabled


def _has_like_planes(page: Any) -> bool:
    """Whether it is grey that was saved as colour, and no stack of three frames."""
    return page.shape[0] in (3, 4) and not np.ptp(page.asarray()[:3], axis=0).any()


def _names_another_page(tiff: Any) -> bool:
    """tifffile only logs a broken chain of pages, and returns those before the break."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize)


def _pixels(pages: list[_Page], rows: np.ndarray) -> Iterator[np.ndarray]:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
    for (path, is_packed), group in groupby(pages, lambda page: (page.path, page.offset is None)):
        with decoding(path, picture_kind(path) if is_packed else "TIFF"):
            if is_packed:
                yield from (frame[rows] for frame in _unpacked(path, list(group)))
                continue
            with path.open("rb") as file:
                for page in group:
                    step, parts = page.shape[1] * page.dtype.itemsize, []
                    for run in runs:
                        file.seek((page.offset or 0) + int(run[0]) * step)
                        parts.append(file.read(len(run) * step))
                    yield np.frombuffer(b"".join(parts), page.dtype).reshape(-1, page.shape[1])


def _unpacked(path: Path, pages: list[_Page]) -> Iterator[np.ndarray]:
    memory.require(8 * math.prod(pages[0].shape), f"A page of {path}", "Save it uncompressed.")
    if frames := frames_of(path):
        yield from frames.read([page.number for page in pages])
        return
    with _opened(path) as tiff:
        for stored in (tiff.pages[page.number] for page in pages):
            pixels = stored.asarray()
            yield pixels[0] if stored.axes == "SYX" else grey(pixels, path)


__getattr__ = former_names(__name__)
