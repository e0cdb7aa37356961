"""Angle lists and geometry files, as people and spreadsheets save them."""

import codecs
import csv
import json
import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from qct_torch.scans.formats.recording import ScanError, decoding
from qct_torch.scans.formats.units import angle_unit_in

NIKON_LISTS = (".ang", "_ctdata.txt")
_MAX_BYTES = 2**24
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_ANGLE_LABEL = re.compile(
    r"angle|[aá]ng[uo]l|winkel|tilt|theta|omega|phi|rot|deg|rad(?!io)|[°θφω角]|угол", re.IGNORECASE
)
# Above the numbers, these are no lost entry: a usual label, a rule, a date, a numbered title.
_HEADING = re.compile(
    r"index|value|pos|alpha|[-=_*]{3}|\d+([-/.])\d+\1\d|\w\W* .*\d|=", re.IGNORECASE
)
_COUNT_LABEL = re.compile(r"index|idx|n[or]\.?|number|view|frame|image|row", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!(?:DIV/0|VALUE|REF|NUM|NULL)!|N/A|NAME\?)")  # not a spreadsheet's error
_DAMAGED = re.compile(r"nan|inf|n/?a|#.*|\([\d.,]+\)|[\d.,]+-", re.IGNORECASE)
_SUMMARY = re.compile(r"(total|sum|mean|average)\W*", re.IGNORECASE)
_INVISIBLE = str.maketrans("\N{NO-BREAK SPACE}", " ", "\N{ZERO WIDTH SPACE}\N{BYTE ORDER MARK}")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def number(text: str) -> float | None:
    """The value of a number with a decimal point or comma, or None."""
    text = _plain(text)
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def refuse_thousands(name: str, text: str) -> None:
    """Refuse a number whose comma may be a decimal mark or may part thousands."""
    if _THOUSANDS.fullmatch(text := _plain(text)):
        raise ScanError(
            f"{name}: {text!r} could mean two things; "
            f"write {text.replace(',', '')} or {text.replace(',', '.')}"
        )


def read_text(path: Path) -> str:
    """A text file's content, in UTF-8, -16 or -32 with or without a mark, or in a code page."""
    if path.stat().st_size > _MAX_BYTES:
        raise ScanError(f"{path} is above the limit of {_MAX_BYTES >> 20} MB for a text file")
    raw = path.read_bytes()
    encoding = _encoding(raw)
    text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    # What is not UTF-8 is taken for Windows' Latin; digits are the same in every code page.
    text = re.sub(
        "[\udc80-\udcff]",
        lambda byte: bytes([ord(byte[0]) % 256]).decode("cp1252", "replace"),
        text,
    )
    text = text.rstrip("\x1a\0")
    if "\0" in text or (raw and not raw.strip(b"\0")):
        raise ScanError(f"{path} is not a text file; save it as UTF-8 text")
    return text.translate(_INVISIBLE)


def read_mapping(path: Path) -> dict[str, Any]:
    """The keys of a YAML or JSON file."""
    text = re.sub(r"(?m)^[ \t]*(//|```).*", "", read_text(path))  # comments, and a pasted fence
    with decoding(path, "YAML or JSON"):
        try:
            content = json.loads(text, object_pairs_hook=lambda pairs: _unique(path, pairs))
        except json.JSONDecodeError:
            content = _Yaml(text.expandtabs(2), path).get_single_data()
    if not isinstance(content, dict):
        raise ScanError(f"{path} must hold geometry keys, one a line, such as `beam: parallel`")
    return content


def read_angles(path: Path) -> tuple[np.ndarray, str | None]:
    """The angles in a file, and their unit if it names one."""
    if path.suffix.lower() == ".npy":
        with decoding(path, ".npy"):
            return np.lib.format.open_memmap(path, "r").squeeze(), None
    text = read_text(path)
    if path.name.lower().endswith(NIKON_LISTS) and len(angles := _numbered_angles(text)) > 2:
        return angles, "degrees"
    lines = _content_lines(text)
    start = next((at for at, (_, line) in enumerate(lines) if re.match(r"\W*\d", line)), 0)
    header = lines[start - 1][1] if start else ""
    separator = _separator(path, [line for _, line in lines[start:]], header)
    rows = [(place, _cells(line, separator)) for place, line in lines]
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise ScanError(f"{path} holds no angles; list one a line")
    while first and _is_like(rows[first - 1][1], rows[first][1]):
        first -= 1
    labels = rows[first - 1][1] if first else []
    body = rows[first:]
    while len(body) > 1 and any(map(_SUMMARY.fullmatch, body[-1][1])):
        body.pop()
    if len(body) == 1:  # all on one line
        label, cells = " ".join(labels), [(body[0][0], cell) for cell in body[0][1]]
    else:
        _refuse_empty_column(path, labels, [cells for _, cells in body], separator)
        column = _angle_column(path, labels, [cells for _, cells in body])
        label = labels[column] if len(labels) == len(body[0][1]) else " ".join(labels)
        cells = [(place, row[column] if column < len(row) else "") for place, row in body]
        if len(body[0][1]) > 1 and _is_count([_angle(cell) for _, cell in cells]):
            _doubt_row_count(path, label, bool(labels))
    for place, cell in cells:
        if _angle(cell) is None:
            raise ScanError(f"{path}, line {place}: {cell!r} is not an angle; correct or remove it")
    with_comma = [(place, cell) for place, cell in cells if "," in cell]
    if len(with_comma) < len(cells) and all(_THOUSANDS.fullmatch(cell) for _, cell in with_comma):
        for place, cell in with_comma:
            refuse_thousands(f"{path}, line {place}", cell)
    angles = np.array([_angle(cell) for _, cell in cells])
    _warn_of_lost_entry(path, text.splitlines()[: body[0][0] - 1], angles)
    return angles, angle_unit_in(f"{label} {cells[0][1]}")


class _Yaml(yaml.SafeLoader):
    """Refuses a repeated key, and leaves as text what YAML 1.1 reads in base 8 or 60."""

    def __init__(self, text: str, path: Path) -> None:
        super().__init__(text)
        self.path = path

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        if node.tag.endswith((":int", ":float")) and re.match(r"[-+]?0[\d_]|.*:", node.value):
            return node.value
        if isinstance(node, yaml.MappingNode):
            own = (pair for pair in node.value if not pair[0].tag.endswith(":merge"))
            _unique(
                self.path, [[self.construct_object(part, True) for part in pair] for pair in own]
            )
        return super().construct_object(node, deep)


def _numbered_angles(text: str) -> np.ndarray:
    """The second cells of the last lines that are numbered in turn. Others are Nikon's heading."""
    rows = ([*map(number, re.split(r"[\s:;]+", line.strip())[:2])] for line in text.splitlines())
    table = np.array([row for row in rows if len(row) == 2 and None not in row]).reshape(-1, 2)
    breaks = np.flatnonzero(np.diff(table[:, 0]) != 1)
    return table[breaks[-1] + 1 if len(breaks) else 0 :, 1] if len(breaks) < 2 else table[:0, 1]


def _unique(path: Path, pairs: Iterable[Any]) -> dict[Any, Any]:
    content: dict[Any, Any] = {}
    for key, value in pairs:
        if key in content and content[key] != value:
            raise ScanError(f"{path} gives {key} twice, as {content[key]} and as {value}; keep one")
        content[key] = value
    return content


def _plain(text: str) -> str:
    return re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", unicodedata.normalize("NFKC", text)).strip()


def _encoding(raw: bytes) -> str:
    """Without a mark, wide encodings show by where the zeros of digits and Latin letters fall."""
    if marked := [name for mark, name in _MARKS.items() if raw.startswith(mark)]:
        return marked[0]
    zeros = tuple(2 * raw[at::4].count(0) > len(raw[at::4]) for at in range(4))
    wide: dict[tuple[int, ...], str] = {
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
    }
    return wide.get(zeros, "utf-8")


def _warn_of_lost_entry(path: Path, above: list[str], angles: np.ndarray) -> None:
    """The line above the first angle may be a heading, or an angle that was not filled in."""
    line = above[-1].strip() if above else "#"
    if line.strip(",;\"'"):
        is_doubtful = not (
            _COMMENT.match(line) or _ANGLE_LABEL.search(line) or _HEADING.search(line)
        )
    else:  # an empty line is usual, unless it stands where the series would have its 0
        is_doubtful = len(angles) > 1 and bool(np.isclose(angles[1], 2 * angles[0], rtol=1e-3))
    if is_doubtful:
        warnings.warn(
            f"{path}, line {len(above)}: {line!r} is not read as an angle, so the list starts at "
            f"{angles[0]:g}. If it stands for the first view, fill it in; otherwise remove it.",
            stacklevel=2,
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


def _is_like(cells: list[str], data: list[str]) -> bool:
    """Whether a row without a number starts like the data below it, as with a file's name."""
    own, other = (re.sub(r"\d+", "0", "".join(row[:1])) for row in (cells, data))
    return own == other and "0" in own


def _refuse_empty_column(
    path: Path, labels: list[str], rows: list[list[str]], separator: str
) -> None:
    """Or another column, such as the row count, would stand in for the angles."""
    if len(labels) == 1 and _is_count([_angle("".join(row)) for row in rows]):
        if _COUNT_LABEL.fullmatch(labels[0]):
            raise ScanError(f"{path} holds only the row count {labels[0]!r}; add a column `angle`")
        labels = re.split(r"(?i)[,\t|]|(?<=^index) ", labels[0])
    elif separator == " " and len(labels) > max(map(len, rows)) + 1:
        return  # the words of a title
    named = [at for at, label in enumerate(labels) if _ANGLE_LABEL.search(label)]
    cells = [row[at] for row in rows for at in named if at < len(row)]
    if len(labels) > 1 and named and all(_angle(cell) is None for cell in cells):
        raise ScanError(
            f"{path}: the angle column {labels[named[0]].strip()!r} is empty or holds no "
            "numbers; fill it in, or give arc="
        )


def _doubt_row_count(path: Path, label: str, has_header: bool) -> None:
    """The only numbers of a table count its rows, as steps of one degree would."""
    if has_header and not _ANGLE_LABEL.search(label):
        raise ScanError(
            f"{path} has no angle column: {label!r} only counts its rows. Add a column `angle`, "
            "or give arc="
        )
    if not has_header:
        warnings.warn(
            f"The numbers in {path} count its rows, and are taken as angles. If they are, put a "
            "header `angle` above them.",
            stacklevel=2,
        )


def _is_count(column: list[float | None]) -> bool:
    return any(column == list(range(start, start + len(column))) for start in (0, 1))


def _angle_column(path: Path, labels: list[str], rows: list[list[str]]) -> int:
    """The one column labelled as angles or, failing that, the one that is not a row count."""
    width = max(map(len, rows))
    columns = [[_angle(row[at]) if at < len(row) else None for row in rows] for at in range(width)]
    numeric = [at for at in range(width) if any(value is not None for value in columns[at])]
    aligned = len(labels) == width
    named = [at for at in numeric if aligned and _ANGLE_LABEL.search(labels[at])]
    for choice in (numeric, named, [at for at in numeric if not _is_count(columns[at])]):
        if len(choice) == 1:
            return choice[0]
    raise ScanError(
        f"{path} has {len(numeric)} columns of numbers; "
        "put a header above them that calls exactly one `angle`"
    )
