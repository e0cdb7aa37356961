"""Angle lists and geometry files, as people and spreadsheets save them."""

import codecs
import csv
import json
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from qct_torch.scans.formats.recording import ScanError, decoding
from qct_torch.scans.formats.units import angle_unit_in

_MAX_BYTES = 2**24
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_ANGLE_LABEL = re.compile(r"angle|theta|omega|phi|rot|deg|rad|°", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!(?:DIV/0|VALUE|REF|NUM|NULL)!|N/A|NAME\?)")  # not a spreadsheet's error
_DAMAGED = re.compile(r"nan|inf|n/?a|#.*|\([\d.,]+\)|[\d.,]+-", re.IGNORECASE)
_SUMMARY = re.compile(r"(total|sum|mean|average)\W*", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def number(text: str) -> float | None:
    """The value of a number with a decimal point or comma, or None."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def read_mapping(path: Path) -> dict[str, Any]:
    """The keys of a YAML or JSON file."""
    text = _text(path)
    with decoding(path, "YAML or JSON"):
        try:
            content = json.loads(text)
        except json.JSONDecodeError:
            content = yaml.safe_load(text.expandtabs(2))
    if not isinstance(content, dict):
        raise ScanError(f"{path} must hold geometry keys, one a line, such as `beam: parallel`")
    return content


def read_angles(path: Path) -> tuple[np.ndarray, str | None]:
    """The angles in a file, and their unit if it names one."""
    if path.suffix.lower() == ".npy":
        with decoding(path, ".npy"):
            return np.lib.format.open_memmap(path, "r").squeeze(), None
    lines = _content_lines(_text(path))
    start = next((at for at, (_, line) in enumerate(lines) if re.match(r"\W*\d", line)), 0)
    header = lines[start - 1][1] if start else ""
    separator = _separator(path, [line for _, line in lines[start:]], header)
    rows = [(place, _cells(line, separator)) for place, line in lines]
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise ScanError(f"{path} holds no angles; list one a line")
    labels = rows[first - 1][1] if first else []
    body = rows[first:]
    while len(body) > 1 and any(map(_SUMMARY.fullmatch, body[-1][1])):
        body.pop()
    if len(body) == 1:  # all on one line
        label, cells = " ".join(labels), [(body[0][0], cell) for cell in body[0][1] if cell]
    else:
        column = _angle_column(path, labels, [cells for _, cells in body])
        label = labels[column] if len(labels) == len(body[0][1]) else " ".join(labels)
        cells = [(place, row[column] if column < len(row) else "") for place, row in body]
    for place, cell in cells:
        if _angle(cell) is None:
            raise ScanError(f"{path}, line {place}: {cell!r} is not an angle; correct or remove it")
    return np.array([_angle(cell) for _, cell in cells]), angle_unit_in(f"{label} {cells[0][1]}")


def _text(path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise ScanError(f"{path} is above the limit of {_MAX_BYTES >> 20} MB for a text file")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # digits are the same in every code page
    if "\0" in text:
        raise ScanError(f"{path} is not a text file; save it as UTF-8 text")
    return (
        text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{ZERO WIDTH SPACE}", "").rstrip("\x1a")
    )


def _content_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines without comments, but for a header that is one, as numpy.savetxt writes it."""
    lines: list[tuple[int, str]] = []
    header: list[tuple[int, str]] = []
    for place, line in enumerate(text.splitlines(), 1):
        content, *comments = (part.strip(" ") for part in _COMMENT.split(line))
        comment = "".join(comments)
        if re.search(r"\w", content):
            lines.append((place, content))
        elif not lines and _ANGLE_LABEL.search(comment) and not re.search(r"\d", comment):
            header = [(place, comment)]
    return header + lines


def _separator(path: Path, data: list[str], header: str) -> str:
    """A comma parts columns unless it can be the decimal mark of the only number on each line."""
    for separator in ";\t|":
        if any(separator in line.strip("\t") for line in data):
            return separator
    words = " ".join(data).split()
    if not any("," in line for line in data):
        return " " if len(data) == 1 or all(len(line.split()) > 1 for line in data) else ";"
    if "," in header.strip(",") and all("," in line for line in data):
        return ","
    if any("," in line and _angle(line) is None for line in data):
        return " " if all(_angle(word) is not None and word[-1] != "," for word in words) else ","
    counted = [line.partition(",") for line in data]
    starts = ([str(start + at) for at in range(len(data))] for start in (0, 1))
    if (
        [pair[0] for pair in counted] in starts
        and len({len(pair[2]) for pair in counted if pair[2]}) > 1
        and all(pair[2] for pair in counted)
    ):
        raise ScanError(
            f"{path} may hold decimal commas or two columns ({data[-1]!r}); "
            "use decimal points, or put a header such as `index,angle` above the columns"
        )
    return ";"


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("[]") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _angle(cell: str) -> float | None:
    return number(re.sub(r"(?i)(°|deg(rees?)?|rad(ians?)?)$", "", cell.strip().strip("'")))


def _is_data(cells: list[str]) -> bool:
    """A damaged first value counts, or it would be dropped as a header."""
    return any(_angle(cell) is not None or _DAMAGED.fullmatch(cell) for cell in cells)


def _angle_column(path: Path, labels: list[str], rows: list[list[str]]) -> int:
    """The one column labelled as angles or, failing that, the one that is not a row count."""
    width = max(map(len, rows))
    columns = [[_angle(row[at]) if at < len(row) else None for row in rows] for at in range(width)]
    numeric = [at for at in range(width) if any(value is not None for value in columns[at])]
    aligned = len(labels) == width
    named = [at for at in numeric if aligned and _ANGLE_LABEL.search(labels[at])]
    counts = [list(range(start, start + len(rows))) for start in (0, 1)]
    for choice in (numeric, named, [at for at in numeric if columns[at] not in counts]):
        if len(choice) == 1:
            return choice[0]
    raise ScanError(
        f"{path} has {len(numeric)} columns of numbers; "
        "put a header above them that calls exactly one `angle`"
    )
