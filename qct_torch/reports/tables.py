"""A table of results, for the terminal, Markdown, LaTeX and CSV."""

import csv
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

METRIC_TITLES = {"psnr": "PSNR (dB)", "ssim": "SSIM", "nrmse": "NRMSE"}
METRIC_FORMATS = {"psnr": ".2f", "ssim": ".4f", "nrmse": ".4f"}
_WIDTH_IN_A_FILE = 200
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "…": r"\ldots{}",
}


@dataclass(frozen=True)
class Cell:
    """Our value, and the published one if there is any."""

    ours: str
    published: str = ""

    def __str__(self) -> str:
        return f"{self.ours} ({self.published})" if self.published else self.ours


@dataclass(frozen=True)
class Table:
    """`header` names the column of row labels, then each column of cells."""

    title: str
    header: Sequence[str]
    rows: Mapping[str, Sequence[Cell]]
    note: str = ""

    def show(self) -> None:
        table = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False)
        table.add_column(Text(self.header[0]), overflow="fold")
        for name in self.header[1:]:
            table.add_column(Text(name), justify="right", no_wrap=True)
        for label, cells in self.rows.items():
            table.add_row(Text(label), *(Text(str(cell)) for cell in cells))
        print(self.title)
        Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_FILE).print(table)
        if self.note:
            print(self.note)

    def markdown(self) -> str:
        rows = [self.header, *([label, *map(str, cells)] for label, cells in self.rows.items())]
        lines = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in rows]
        lines.insert(1, "|---" * len(self.header) + "|")
        return "\n".join(
            [
                f"**{markdown_text(self.title)}**",
                "",
                *lines,
                *["", markdown_text(self.note)] * bool(self.note),
            ]
        )

    def latex(self) -> str:
        rows = [self.header, *([label, *map(str, cells)] for label, cells in self.rows.items())]
        header, *lines = ("{}" + " & ".join(map(_latex_text, row)) + r" \\" for row in rows)
        caption = _latex_text(f"{self.title}. {self.note}")
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        body = [begin, r"\hline", header, r"\hline", *lines, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{table}", rf"\caption{{{caption}}}", *body, r"\end{table}"])


def _latex_text(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def markdown_text(text: str) -> str:
    """Escape what Markdown would interpret. An underscore inside a word is harmless."""
    return re.sub(r"[\\`*|<>\[\]&$~]|\b_|_\b", r"\\\g<0>", " ".join(text.split()))


def write_csv(rows: Iterable[Iterable[object]], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows(map(_inert, row) for row in rows)


def write_rows(rows: Sequence[Mapping[str, object]], path: Path) -> None:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    write_csv([keys, *([row.get(key) for key in keys] for row in rows)], path)


def _inert(value: object) -> object:
    """A spreadsheet would run a file name such as "=A1.png" as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
