"""Tell the projections, flats and darks in a folder of pictures by their names."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qct_torch.scans.formats.frame_order import by_name, places
from qct_torch.scans.formats.picture_files import SUFFIXES, picture_kind
from qct_torch.scans.formats.recording import Reading, Recording, ScanError
from qct_torch.scans.formats.tiff_files import tiff_stack

_ROLES = {
    "darks": re.compile(r"dark(s|fields?|frames?)?|d[fikc]"),
    "flats": re.compile(r"(flat|white|bright)(s|fields?|frames?)?|refs?|open(beam)?|ff|ob|io"),
}
_PROJECTIONS = re.compile(r"proj.*|tomo|radios?|raw")
GEOMETRY_FILES = re.compile(r"geometry\.(ya?ml|json)")
_ANGLE_FILES = re.compile(r"(angles?|thetas?)\.(txt|csv|npy)")
_RUN_MARKS = ("run.json", "multirun.yaml")
_RESULTS = ("image", "labels", "uncertainty", "probability", "figure", "calibration", "sweep")


def pictures_among(paths: Iterable[Path]) -> list[Path]:
    """The TIFF files, and the other pictures unless they are previews beside a TIFF series."""
    paths = list(paths)
    tiffs, others = tiffs_among(paths), tiffs_among(paths, SUFFIXES)
    unnamed = [path for path in tiffs if not _role(list(_words(Path(*path.parts[-2:]))))]
    return tiffs if tiffs and (len(unnamed) > 2 or len(others) <= len(tiffs)) else tiffs + others


def tiffs_among(paths: Iterable[Path], suffixes: Sequence[str] = (".tif", ".tiff")) -> list[Path]:
    """The files with these suffixes that are not hidden, with 9 before 10."""

    def natural(path: Path) -> tuple[list[Any], Path]:
        parts = re.split(r"(\d+)", str(path.with_suffix("")).lower())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)], path

    named = (path for path in paths if path.suffix.lower() in suffixes)
    return sorted((path for path in named if path.name[0] != "." and path.is_file()), key=natural)


def without_results(paths: Sequence[Path]) -> list[Path]:
    """A run's images may lie in the scan's folder or below it."""
    runs = {path.parent for path in paths if path.name in _RUN_MARKS}

    def is_result(path: Path) -> bool:
        return path.parent in runs and path.stem in _RESULTS

    return [path for path in paths if not (is_result(path) or is_result(path.parent))]


def geometry_file(folder: Path) -> Path | None:
    return _named(folder, GEOMETRY_FILES)


def descriptions_in(folder: Path) -> list[Path]:
    """The files that are named as a scan's geometry or its angles."""
    patterns = (GEOMETRY_FILES, _ANGLE_FILES)
    paths = sorted(folder.iterdir())
    return [path for path in paths if any(own.fullmatch(path.name.lower()) for own in patterns)]


def read_folder(folder: Path, reading: Reading) -> Recording:
    series: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path in pictures_among(without_results([*folder.glob("*"), *folder.glob("[!.]*/*")])):
        words, suffix = _words(path.relative_to(folder)), path.suffix.lower()
        series[(*words, suffix) if suffix in SUFFIXES else words].append(path)
    if not series:
        raise ScanError(
            f"{folder} holds no TIFF files, nor PNG, BMP, JPEG, DICOM or MetaImage; "
            "name the scan's own file or folder"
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
    paths, labels = by_name(series[chosen], folder)
    data = tiff_stack(paths, reading)
    present = places(labels, [*fields["darks"], *fields["flats"]], notes)
    found = Recording(
        f"{picture_kind(paths[0])} folder",
        data,
        flats,
        darks,
        None,
        geometry,
        defaults,
        notes=notes,
    )
    has_stacks = data.shape[0] != len(paths)
    return found if has_stacks else replace(found, present=present, labels=labels)


def _words(path: Path) -> tuple[str, ...]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(path.with_suffix("")))
    return tuple(re.findall(r"[^\W\d_]+", parted.lower()))


def _role(words: list[str]) -> str | None:
    matches = (role for word in words[::-1] for role in _ROLES if _ROLES[role].fullmatch(word))
    return next(matches, None)


def _named(folder: Path, pattern: re.Pattern[str]) -> Path | None:
    return next(
        (path for path in descriptions_in(folder) if pattern.fullmatch(path.name.lower())), None
    )
