"""Read a folder of DICOM slices as one volume."""

from pathlib import Path
from typing import Any

import torch

from qct_torch import memory
from qct_torch.data.images import is_dicom, read_image
from qct_torch.data.slice_order import slice_order


def read_series(folder: Path) -> torch.Tensor:
    """Return the slices in order of position. Files of other formats are passed over."""
    files = (path for path in sorted(folder.iterdir()) if path.is_file() and path.name[0] != ".")
    headers = {path: read_header(path) for path in files if is_dicom(path)}
    indexes = [path for path, header in headers.items() if "DirectoryRecordSequence" in header]
    paths = [path for path in headers if path not in indexes]
    if not paths:
        raise ValueError(f"{folder} is a directory with no DICOM slices; name a series or a file")
    if len(paths) == 1:
        return read_image(paths[0], volume=True)
    kinds = {
        tuple(headers[path].get(tag) for tag in ("SeriesInstanceUID", "Rows", "Columns")): path.name
        for path in paths
    }
    if len(kinds) > 1:
        raise ValueError(
            f"{folder} mixes {len(kinds)} series or image sizes, as in "
            f"{' and '.join(list(kinds.values())[:2])}; give each series a folder of its own"
        )
    try:
        order = slice_order([headers[path].get for path in paths])
    except ValueError as error:
        raise ValueError(f"cannot read {folder} as a DICOM series: {error}") from error
    pixels = len(paths) * read_image(paths[0]).numel()
    memory.require(32 * pixels, f"a series of {len(paths)} slices", "Keep fewer in the folder.")
    return torch.stack([read_image(paths[index]) for index in order])


def read_header(path: Path) -> Any:
    import pydicom

    try:
        return pydicom.dcmread(path, force=True, stop_before_pixels=True)
    except Exception as error:  # the parser has no one exception class
        raise ValueError(f"cannot read {path} as DICOM: {error}") from error
