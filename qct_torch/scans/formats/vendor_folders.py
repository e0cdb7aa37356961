"""Find a laboratory scanner's header in a folder, and the images that belong to it."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qct_torch.scans.formats.folders import geometry_file, pictures_among, tiffs_among
from qct_torch.scans.formats.ini_files import Header
from qct_torch.scans.formats.recording import (
    UNVERIFIED,
    HelixError,
    Reading,
    Recording,
    ScanError,
    decoding,
    orbit,
)
from qct_torch.scans.formats.text_files import NIKON_LISTS, read_angles
from qct_torch.scans.formats.tiff_files import tiff_stack
from qct_torch.scans.formats.vendor_headers import Description, planner
from qct_torch.scans.formats.zeiss_files import read_txrm

_RECONSTRUCTION_LOG = re.compile(r".*_rec([\W\d_].*)?\.log", re.IGNORECASE)
_ZEISS_AIDS = re.compile(r"drift|warm.?up", re.IGNORECASE)
_MOST_VIEWS = 10**6


class _Series(NamedTuple):
    header: Path
    plan: Description
    images: dict[int, Path]  # by view
    numbers: dict[str, float]  # as the header states them


def is_header(path: Path) -> bool:
    try:
        return planner(Header(path)) is not None
    except (ScanError, OSError):  # not text, or another program's private log
        return False


def read_header(path: Path, reading: Reading) -> Recording:
    if not (series := _series(path)).images:
        raise _lacks_images(series)
    return _recording(series, reading)


def read_vendor_folder(folder: Path, reading: Reading) -> Recording | None:
    """The scan that a vendor's file describes, or None for a folder of plain images."""
    paths = list(folder.iterdir())
    if not (pictures_among(paths) or _txrm_among(paths) or _headers_among(paths)):
        paths = list(folder.glob("[!.]*/*"))
    described, faults = [], []
    for header in _headers_among(paths):
        try:
            described.append(_series(header))
        except ScanError as fault:
            faults.append(fault)
    scans: dict[Path, _Series] = {}
    # Of the headers of one series, the one that knows the axis is the later.
    for series in sorted(described, key=lambda one: "offset" not in one.plan.geometry):
        if series.images:
            _warn_of_rival(scans.setdefault(min(series.images.values()), series), series)
    by_header = {scans[first].header: scans[first] for first in sorted(scans)}
    has_pictures = bool(pictures_among(paths))
    is_described = has_pictures and geometry_file(folder)
    files = list(by_header) or ([] if is_described else _txrm_among(paths))
    for found in faults:
        if not files and (isinstance(found, HelixError) or not is_described):
            raise found
    if described and not files:
        faults.append(_lacks_images(described[0]))
        if not has_pictures:
            raise faults[-1]
    for unused in faults:
        warnings.warn(f"{unused}. This header is not used.", stacklevel=2)
    if not files:
        return None
    name, notes = reading.choose(folder, [path.relative_to(folder).as_posix() for path in files])
    reading.files.append(path := folder / name)
    if path in by_header:
        recording = _recording(by_header[path], reading)
    else:
        with decoding(path, "Zeiss .txrm"):
            recording = read_txrm(path, reading)
    defaults = recording.defaults | {"geometry": geometry_file(folder)}
    return replace(recording, defaults=defaults, notes={"header": name} | recording.notes | notes)


def _headers_among(paths: list[Path]) -> list[Path]:
    logs = tiffs_among(paths, (".log",))  # any program may leave one
    headers = [*tiffs_among(paths, (".xtekct", ".xtekhelixct", ".pca")), *filter(is_header, logs)]
    return [path for path in headers if not _RECONSTRUCTION_LOG.fullmatch(path.name)] or headers


def _txrm_among(paths: list[Path]) -> list[Path]:
    files = sorted(tiffs_among(paths, (".txrm",)), key=lambda path: -path.stat().st_size)
    return [path for path in files if not _ZEISS_AIDS.search(path.stem)] or files


def _series(path: Path) -> _Series:
    header = Header(path)
    if not (read := planner(header)):
        raise ScanError(f"{path} states no geometry; copy the scanner's own file again")
    plan = read(header)
    if plan.views[1] > _MOST_VIEWS:
        raise ScanError(f"{path} claims {plan.views[1]:,} views; copy the scanner's own file again")
    found = (_images(path.parent, prefix, plan) for prefix in dict.fromkeys(plan.prefixes))
    return _Series(path, plan, next(filter(None, found), {}), header.numbers)


def _images(folder: Path, prefix: str, plan: Description) -> dict[int, Path]:
    """Only names of the prefix and a number count, so previews, flats and slices do not."""
    place, _, name = prefix.rpartition("/")
    pattern = re.compile(re.escape(name) + r"(\d{1,12})", re.IGNORECASE)
    matches = ((pattern.fullmatch(path.stem), path) for path in (folder / place).glob("*"))
    numbers = {path: match[1] for match, path in matches if match}
    numbers = {path: numbers[path] for path in tiffs_among(numbers)}
    if not numbers:
        return {}
    widths = set(map(len, numbers.values()))
    width = plan.digits if plan.digits in widths else min(widths)
    views = {int(n) - plan.first: path for path, n in numbers.items() if n == f"{int(n):0{width}}"}
    # A series that starts one early would otherwise lose its first view, and turn by a step.
    return {view + (-1 in views): path for view, path in views.items()}


def _warn_of_rival(used: _Series, other: _Series) -> None:
    pairs = {key: (value, other.numbers.get(key)) for key, value in used.numbers.items()}
    # Scanners write 0 for what they have not measured yet.
    differing = [
        f"{key} ({a:g} against {b:g})" for key, (a, b) in pairs.items() if a and b and a != b
    ]
    if differing:
        warnings.warn(
            f"{used.header.name} and {other.header.name} describe the same images, and differ in "
            f"{', '.join(differing)}. The first is used; to choose, name a header, not its folder.",
            stacklevel=2,
        )


def _angles(series: _Series, count: int, reading: Reading) -> tuple[np.ndarray, str | None]:
    """In degrees, and the name of Nikon's list if they come from one."""
    header, plan, *_ = series
    lists = [header.with_name(name) for name in plan.unused if name.endswith(NIKON_LISTS)]
    asked = (
        Path(str(reading.angles)).expanduser() if isinstance(reading.angles, str | Path) else None
    )
    if asked and asked.name.lower().endswith(NIKON_LISTS):
        path, reading.angles = asked, None
    elif plan.lists_angles and reading.angles is None and lists:
        own = [path for path in lists if path.name.startswith(header.stem)] or lists
        path = min(own, key=lambda path: path.suffix != ".ang")
    else:
        if plan.lists_angles and reading.angles is None:
            warnings.warn(
                f"{header} sets AngleFile_Use, and no .ang or _ctdata.txt file is beside it, so "
                "even steps are assumed. Otherwise give angles=.",
                stacklevel=2,
            )
        return plan.start + plan.step * np.arange(count), None
    reading.files.append(path)
    if len(listed := read_angles(path)[0]) not in (count, count + 1):
        raise ScanError(f"{path} lists {len(listed)} angles, and {header} states {count} views")
    # The two kinds of list run opposite ways, and one lacks the initial angle.
    turned = np.unwrap(listed[:count], period=360) - listed[0]
    return plan.start + turned * np.sign(plan.step * turned.sum()), path.name


def _lacks_images(series: _Series) -> ScanError:
    plan = series.plan
    example = Path(f"{plan.prefixes[0]}{plan.first:0{plan.digits}}.tif")
    return ScanError(f"{series.header} describes images such as {example}, and none is beside it")


def _recording(series: _Series, reading: Reading) -> Recording:
    header, plan, images, _ = series
    count = int(np.clip(max(images) + 1, *plan.views))
    degrees, listed_in = _angles(series, count, reading)
    geometry = plan.geometry | {"beam": "cone"} | orbit(degrees)
    present = np.isin(np.arange(len(geometry["angles"])), list(images))
    if not present.any():
        raise _lacks_images(series)
    data = tiff_stack([images[int(view)] for view in np.flatnonzero(present)], reading)
    if data.shape != (present.sum(), *plan.frame):
        raise ScanError(
            f"{header} describes single images of (rows, columns) = {plan.frame} ({plan.kind}), "
            f"and its {present.sum()} files hold {data.shape}. If they were cropped or binned, "
            "move the header away and describe them in a geometry.yaml."
        )
    notes: dict[str, Any] = {"unverified": [*UNVERIFIED, *["rise"] * ("rise" in geometry)]}
    notes |= {"angles_from": listed_in} if listed_in else {}
    notes |= {"stated_shift": plan.shift} if plan.shift else {}
    if spare := len(images) - data.shape[0]:
        notes["ignored_frames"] = spare
    if missing := (np.flatnonzero(~present) + plan.first).tolist():
        notes["missing_numbers"] = ", ".join(map(str, missing[:5])) + ", ..." * (len(missing) > 5)
    if unused := plan.unmodelled + [name for name in plan.unused if name != listed_in]:
        notes["not_applied"] = unused
    if plan.unmodelled:
        stated = " and ".join(plan.unmodelled)
        warnings.warn(f"{header} states {stated}, which is not applied.", stacklevel=2)
    level = {"flats": plan.open_beam} if plan.open_beam > 0 else {}
    defaults = {"order": "projections", "signal": "counts", **level}
    return Recording(
        plan.kind, data, geometry=geometry, defaults=defaults, notes=notes, present=present
    )
