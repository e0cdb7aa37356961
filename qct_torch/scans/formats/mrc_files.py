"""Read an electron tilt series: an MRC stack, with its angles in a .tlt or .rawtlt file."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats.recording import Reading, Recording, array_stack

_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")
_IMOD_STAMP = b"IMOD"
_ALIGNED = re.compile(r"[._]ali(gned)?\b", re.IGNORECASE)
_TILT_AXIS = re.compile(rb"tilt ?axis ?angle *= *(-?\d+\.?\d*)", re.IGNORECASE)
_HEADER_BYTES = 1024


def is_mrc(path: Path, head: bytes) -> bool:
    """Files from before the year 2000, and some microscopes', carry no mark."""
    return head[208:211] == b"MAP" or path.suffix.lower() in _SUFFIXES


def read_mrc(path: Path, reading: Reading) -> Recording:
    import mrcfile

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        file = reading.enter_context(mrcfile.mmap(path, permissive=True))
        width, height = (float(file.voxel_size[axis]) for axis in "xy")
    if (frames := file.data) is None:
        raise ValueError("its header does not match its data")
    reading.admit(path, frames.shape, frames.dtype)
    with path.open("rb") as raw:
        header = raw.read(_HEADER_BYTES)
    if frames.dtype == np.int8 and header[152:156] == _IMOD_STAMP and not header[156] & 1:
        frames = frames.view(np.uint8)  # IMOD's bytes are unsigned unless this flag is set
    data = array_stack(frames, path)

    geometry: dict[str, Any] = {"beam": "parallel"}
    notes: dict[str, Any] = {"assumed_alignment": "aligned, with the tilt axis along y"}
    if 0 < width < np.inf and width != 1:  # in ångström; writers that know none put 0 or 1
        geometry |= {"bin_size": width / 10, "length_unit": "nm"}
        if 0 < height < np.inf and height != width:
            geometry["slice_spacing"] = height / 10
    is_aligned = bool(_ALIGNED.search(path.name))
    if tilts := _tilt_file(path, is_aligned):
        geometry |= {"angles": tilts, "angle_unit": "degrees"}
        notes["angles_from"] = tilts.name
    if not is_aligned and (label := _TILT_AXIS.search(header)) and abs(float(label[1])) > 1:
        warnings.warn(
            f"{path} states a tilt axis at {float(label[1]):g} degrees from y, which is not "
            "applied. Unless the stack has been aligned since, align it first.",
            stacklevel=2,
        )
    low, high = np.nanpercentile(data.rows(np.array([data.shape[1] // 2])), [5, 99])
    if low < -0.25 * abs(high):
        warnings.warn(
            f"Much of {path} is negative (down to {low:g}), so it holds neither counts nor line "
            "integrals, and the image's sign and level may be wrong. Save it with vacuum at 0 and "
            "matter above, or as counts.",
            stacklevel=2,
        )
    return Recording("MRC", data, geometry=geometry, notes=notes)


def _tilt_file(path: Path, is_aligned: bool) -> Path | None:
    """IMOD refines the microscope's .rawtlt into the .tlt that suits the aligned stack."""
    suffixes = (".tlt", ".rawtlt") if is_aligned or path.suffix != ".st" else (".rawtlt", ".tlt")
    stems = (path.stem, path.name, re.sub(r"(?i)[._](pre)?ali(gned)?$", "", path.stem))
    beside = {other.name.lower(): other for other in path.parent.iterdir()}
    names = (f"{stem}{suffix}".lower() for stem in stems for suffix in suffixes)
    return next((beside[name] for name in names if name in beside), None)
