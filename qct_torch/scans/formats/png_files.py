"""Read a grey PNG of 8 or 16 bits with its stored values."""

import struct
from pathlib import Path

import numpy as np

from qct_torch.scans.formats.recording import ScanError

SIGNATURE = b"\x89PNG"


def png_header(path: Path) -> tuple[tuple[int, int], np.dtype] | None:
    """The shape and type of the pixels, or None if the file is no PNG."""
    with path.open("rb") as file:
        head = file.read(25)
    if not head.startswith(SIGNATURE):
        return None
    width, height, bits = struct.unpack(">IIB", head[16:])
    return (height, width), np.dtype(np.uint16 if bits == 16 else np.uint8)


def png_pixels(path: Path) -> np.ndarray:
    from imagecodecs import png_decode  # Pillow keeps only 8 bits of grey that is saved as colour

    channels = np.atleast_3d(png_decode(path.read_bytes()))
    if channels.shape[2] > 2 and (channels[..., 1:3] != channels[..., :1]).any():
        raise ScanError(f"{path} is a colour picture; save the projections as grey")
    return channels[..., 0]
