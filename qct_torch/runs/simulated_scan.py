"""The scan that `qct simulate` leaves, which also names the kernel that it was reconstructed by."""

import zipfile
from pathlib import Path

from qct_torch.data import Case
from qct_torch.scans import save_scan

_MARK = b"qct simulate kernel="


def save_simulated_scan(case: Case, path: Path) -> None:
    save_scan(path, case.sinogram, case.projector.geometry, case.weights)
    # The kernel is no property of a scan, so it goes in the archive's comment, not its arrays.
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = _MARK + case.projector.kernel.encode()


def recorded_kernel(path: str) -> str | None:
    """None for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            comment = archive.comment
    except (OSError, zipfile.BadZipFile):
        return None
    return comment.removeprefix(_MARK).decode() if comment.startswith(_MARK) else None
