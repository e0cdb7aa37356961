"""Files of one line of numbers a view, in the order of ASTRA's vector geometries."""

import re
from pathlib import Path

import numpy as np

from qct_torch.scans.formats.recording import ScanError, decoding
from qct_torch.scans.formats.text_files import number, read_text

_COUNTS = (12, 6)  # for a volume, and for a slice


def read_vectors(path: Path) -> np.ndarray:
    """From a .npy file, or from text with any usual separator, comments and a header."""
    if path.suffix.lower() == ".npy":
        with decoding(path, ".npy"):
            return np.array(np.lib.format.open_memmap(path, "r"), float)
    rows: list[list[float | None]] = []
    for place, line in enumerate(read_text(path).splitlines(), 1):
        cells = _cells(line)
        values = [number(cell) for cell in cells]
        is_heading = not rows and not any(
            re.match(r"[-+.]?\d|nan$|inf$", own) for own in cells[1:2]
        )
        if not cells or (is_heading and values[0] is None):
            continue
        if None in values:
            fault = f"{cells[values.index(None)]!r} is not a number"
        elif len(values) not in ([len(rows[0])] if rows else _COUNTS):
            fault = f"it has {len(values)} numbers"
        else:
            rows.append(values)
            continue
        raise ScanError(
            f"{path}, line {place}: {fault}. Each view needs 12: x, y and z of the source, the "
            "detector's centre, and the steps to the next bin and row."
        )
    if not rows:
        raise ScanError(f"{path} holds no vectors; list 12 numbers a line")
    return np.array(rows)


def _cells(line: str) -> list[str]:
    """A comma parts the cells unless something else does so already."""
    line = re.sub(r"[\"'\[\]]", " ", re.split(r"#(?![A-Z/0]+[!?]|N/A)", line)[0]).strip(" \t,;|")
    cells = re.split(r"\s*[;|]\s*|\s+", line)
    if len(cells) < min(_COUNTS) or any(cell.endswith(",") for cell in cells):
        cells = re.split(r"\s*[,;|]\s*|\s+", line)
    return cells if line else []
