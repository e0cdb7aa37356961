"""Headers of `key=value` lines under `[section]` titles, as scanners write them."""

import re
from collections import defaultdict
from pathlib import Path

from qct_torch.scans.formats.recording import ScanError
from qct_torch.scans.formats.text_files import number, read_text, refuse_thousands

_DECIMAL_COMMA = re.compile(r"[-+]?((0|\d{4,}),\d+|\d+,(\d{1,2}|\d{4,}))")


class Header:
    """Values are asked for as "Section/Key". Case and spaces in the names do not matter."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[str, list[str]] = defaultdict(list)
        self._has_decimal_commas = False
        self.numbers: dict[str, float] = {}  # those that were asked for, and are stated
        section = ""
        for line in read_text(path).splitlines():
            if title := re.match(r"\s*\[(.*?)\]", line):
                section = title[1]
            elif pair := re.fullmatch(r"([^=]*)=(.*)", line):
                value = re.sub(r"""^(["'])(.*)\1$""", r"\2", pair[2].strip())
                self._values[_name(f"{section}/{pair[1]}")].append(value)
                self._has_decimal_commas |= bool(_DECIMAL_COMMA.fullmatch(value))

    def __contains__(self, key: str) -> bool:
        return _name(key) in self._values

    def text(self, key: str, default: str | None = None) -> str:
        values = list(dict.fromkeys(self._values.get(_name(key), ())))
        if len(values) > 1:
            raise self.fault(key, f"is given twice, as {values[0]} and as {values[1]}; keep one")
        if values:
            return values[0]
        if default is None:
            raise self.fault(key, "is missing; copy the scanner's own file again")
        return default

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, None if default is None else "")
        if not text and default is not None:
            return default
        text = re.split(r"\s+[;#]", text)[0]
        if not self._has_decimal_commas:
            refuse_thousands(f"{self.path}: {key}", text)
        if (value := number(text)) is None or abs(value) == float("inf"):
            raise self.fault(key, f"is {text!r}, which is not a number")
        self.numbers[key.partition("/")[2]] = value
        return value

    def is_set(self, key: str) -> bool:
        return self.text(key, "").lower() in ("1", "true", "yes", "on")

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise self.fault(key, f"must be above 0, and is {value:g}")
        return value

    def count(self, key: str) -> int:
        if not (value := self.positive(key)).is_integer():
            raise self.fault(key, f"must be a whole number, and is {value:g}")
        return int(value)

    def fault(self, key: str, what: str) -> ScanError:
        section, _, name = key.partition("/")
        return ScanError(f"{self.path}: {name} in [{section}] {what}")


def _name(key: str) -> str:
    return re.sub(r"\s", "", key).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
