"""Tell the projections, flats and darks in a folder of TIFF or PNG files by their names."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats.recording import Reading, Recording, ScanError
from qct_torch.scans.formats.tiff_files import picture_kind, tiff_stack

_ROLES = {
    "darks": re.compile(r"dark(s|fields?|frames?)?|d[fikc]"),
    "flats": re.compile(r"(flat|white|bright)(s|fields?|frames?)?|refs?|open(beam)?|ff|ob|io"),
}
_PROJECTIONS = re.compile(r"proj.*|tomo|radios?|raw")
GEOMETRY_FILES = re.compile(r"geometry\.(ya?ml|json)")
_ANGLE_FILES = re.compile(r"(angles?|thetas?)\.(txt|csv|npy)")


def pictures_among(paths: Iterable[Path]) -> list[Path]:
    """The TIFF files, and the PNG files unless they are mere previews beside a series of TIFFs."""
    paths = list(paths)
    tiffs, pngs = tiffs_among(paths), tiffs_among(paths, (".png",))
    unnamed = [path for path in tiffs if not _role(list(_words(Path(*path.parts[-2:]))))]
    return tiffs if tiffs and (len(unnamed) > 2 or len(pngs) <= len(tiffs)) else tiffs + pngs


def tiffs_among(paths: Iterable[Path], suffixes: Sequence[str] = (".tif", ".tiff")) -> list[Path]:
    """The files with these suffixes that are not hidden, with 9 before 10."""

    def natural(path: Path) -> tuple[list[Any], Path]:
        parts = re.split(r"(\d+)", str(path.with_suffix("")).lower())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)], path

    named = (path for path in paths if path.suffix.lower() in suffixes)
    return sorted((path for path in named if path.name[0] != "." and path.is_file()), key=natural)


def geometry_file(folder: Path) -> Path | None:
    return _named(folder, GEOMETRY_FILES)


def read_folder(folder: Path, reading: Reading) -> Recording:
    series: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path in pictures_among([*folder.glob("*"), *folder.glob("[!.]*/*")]):
        words = _words(path.relative_to(folder))
        series[(*words, "png") if path.suffix.lower() == ".png" else words].append(path)
    if not series:
        raise ScanError(
            f"{folder} holds no TIFF files, nor PNG; name the scan's own file or folder"
        )
    sizes = {words: sum(path.stat().st_size for path in series[words]) for words in series}
    # A word in every name but a stray preview's is the sample's, as in dark_chocolate_001.tif.
    largest = max(sizes.values())
    parts = [words for words in series if sizes[words] == largest or _role(list(words))]
    shared = set.intersection(*map(set, parts))
    roles = {words: _role([word for word in words if word not in shared]) for words in series}
    candidates = [words for words in series if roles[words] is None]
    if not candidates:
        raise ScanError(f"{folder} holds flats and darks, but no projections")

    def likelihood(words: tuple[str, ...]) -> tuple[bool, int]:
        is_named = len(series[words]) > 1 and any(map(_PROJECTIONS.fullmatch, words))
        return is_named, sizes[words]

    chosen = max(candidates, key=likelihood)
    ignored = [path.name for words in candidates if words != chosen for path in series[words]]
    if ignored:
        warnings.warn(
            f"Left out {len(ignored)} file(s) in {folder}, such as {ignored[0]}, whose names "
            f"differ from the projections' ({series[chosen][0].name}).",
            stacklevel=2,
        )
    fields = {
        role: [path for words in series if roles[words] == role for path in series[words]]
        for role in _ROLES
    }
    darks, flats = (tiff_stack(paths, reading) if paths else None for paths in fields.values())
    defaults = {"geometry": geometry_file(folder)}
    geometry = {"angles": _named(folder, _ANGLE_FILES)}
    notes: dict[str, Any] = {"ignored_files": len(ignored)}
    data = tiff_stack(series[chosen], reading)
    present = _numbered(series[chosen], [*fields["darks"], *fields["flats"]], notes)
    if data.shape[0] != len(series[chosen]):  # several pages a file
        present = present[:0]
    kind = f"{picture_kind(series[chosen][0])} folder"
    return Recording(
        kind, data, flats, darks, None, geometry, defaults, notes=notes, present=present
    )


def _numbered(paths: list[Path], fields: list[Path], notes: dict[str, Any]) -> np.ndarray:
    """Which places of the series have a file; empty unless the numbers tell. Notes the gaps."""
    unknown = np.ones(0, bool)
    table = [_numbers(path) for path in paths]
    counters = [
        (column, at - len(table[0]))
        for at, column in enumerate(map(np.array, zip(*table, strict=False)))
        if len(column) > 2 and (np.diff(column) > 0).all()
    ]
    if not counters:
        return unknown
    numbers, at = min(counters, key=lambda counter: np.ptp(counter[0]))
    # Flats and darks may share the projections' counter.
    taken = {row[at] for row in map(_numbers, fields) if len(row) >= -at}
    if not taken.isdisjoint(numbers):
        taken = set()
    counted = numbers - np.searchsorted(sorted(taken), numbers)
    strides = np.diff(counted)
    step = strides.min()
    if (strides % step).any() or np.mean(strides == step) < 1 / 3:  # times or rounded angles
        return unknown
    gaps = np.flatnonzero(strides > step)
    spans = [(numbers[gap] + step, numbers[gap + 1] - step) for gap in gaps]
    if step < counted[0] < step * len(paths) / 2:
        spans.insert(0, (counted[0] % step, numbers[0] - step))
    if spans:
        named = [f"{first} to {last}" if first < last else str(first) for first, last in spans]
        notes["missing_numbers"] = ", ".join(named[:5]) + ", ..." * (len(named) > 5)
    places = (counted - counted[0]) // step
    if not 0 < len(gaps) <= max(2, len(paths) / 10) or places[-1] > 3 * len(paths):
        return unknown
    return np.isin(np.arange(places[-1] + 1), places)


def _numbers(path: Path) -> list[int]:
    return [int(digits[-18:]) for digits in re.findall(r"\d+", path.stem)]


def _words(path: Path) -> tuple[str, ...]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(path.with_suffix("")))
    return tuple(re.findall(r"[^\W\d_]+", parted.lower()))


def _role(words: list[str]) -> str | None:
    matches = (role for word in words[::-1] for role in _ROLES if _ROLES[role].fullmatch(word))
    return next(matches, None)


def _named(folder: Path, pattern: re.Pattern[str]) -> Path | None:
    return min(
        (path for path in folder.iterdir() if pattern.fullmatch(path.name.lower())), default=None
    )
