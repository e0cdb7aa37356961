"""The rows of a comparison, and what they say taken together."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import stdtrit
from torch import Tensor

from qct_torch.comparing.tuning import AT_LIMIT
from qct_torch.reports.tables import METRIC_FORMATS, METRIC_TITLES, Cell, Table, write_rows

Row = dict[str, Any]
FILES = ("table.csv", "summary.csv", "table.md", "table.tex")
_TITLES = METRIC_TITLES | {"withheld_error": "Withheld error", "seconds": "Time (s)"}
_TITLES |= {"rmse_hu": "RMSE (HU)"}
_TEXTS = ("image", "method", "tuned")
_FORMATS = METRIC_FORMATS | {"withheld_error": ".4f", "seconds": ".3f"}


@dataclass(frozen=True)
class Comparison:
    """A notebook shows it as its table.

    Attributes:
        rows: One for each image and method, as in table.csv.
        images: By image and method, where they were kept.
    """

    rows: list[Row]
    is_tuned: bool
    title: str = "Methods"
    images: Mapping[str, Mapping[str, Tensor]] = field(default_factory=dict, repr=False)

    @property
    def score(self) -> str:
        """The one by which methods are ranked."""
        return "psnr" if "psnr" in self.rows[0] else "withheld_error"

    def summary(self) -> list[Row]:
        """Each method's means, and its paired difference from the best, with 95% intervals."""
        scores = {label: self._values(label, self.score) for label in self._labels}
        best = (max if self.score == "psnr" else min)(scores, key=lambda at: scores[at].mean())
        rows = []
        for label, own in scores.items():
            row: Row = {"method": label, "images": len(own)}
            for key in self.keys:
                row |= mean_with_interval(key, self._values(label, key))
            # Two exact images have an infinite PSNR each, and do not differ.
            gaps = np.subtract(own, scores[best], np.zeros_like(own), where=own != scores[best])
            row |= mean_with_interval("difference", gaps) | {
                "best": best,
                "tuned": self._choices(label),
            }
            rows.append(row)
        return rows

    def show(self) -> None:
        """The choices follow the table, in which a terminal has no room for them."""
        self.table(with_choices=False).show()
        for label in self._labels:
            if choices := self._choices(label):
                print(f"{label}: chose {choices}")

    def table(self, with_choices: bool = True) -> Table:
        summary, has_choices = self.summary(), self.is_tuned and with_choices
        is_many = summary[0]["images"] > 1

        def cells(row: Row) -> list[Cell]:
            def shown(key: str, style: str) -> Cell:
                has_interval = is_many and key in (self.score, "difference")
                reach = row[f"{key}_high"] - row[key]
                return Cell(f"{row[key]:{style}}" + f" ± {reach:{style}}" * has_interval)

            own = [shown(key, _FORMATS.get(key, ".4g")) for key in self.keys]
            own += [shown("difference", _FORMATS[self.score])] * is_many
            return own + [Cell(row["tuned"] or "no")] * has_choices

        header = ["Method", *(_TITLES.get(key, key) for key in self.keys)]
        header += ["From the best"] * is_many + ["Tuned"] * has_choices
        against = "its truth" if self.score == "psnr" else "withheld views that are not scored"
        note = "The baselines are untuned; tune=true gives each its best setting."
        if self.is_tuned:
            note = f"Each baseline is tuned on each case against {against}. QUBO methods are not."
        if is_many:
            note += f" Means of {summary[0]['images']} images, ± a 95% interval."
        return Table(self.title, header, {row["method"]: cells(row) for row in summary}, note)

    def figure(self) -> Figure:
        summary = self.summary()
        figure = Figure(figsize=(10, 1.4 + 0.4 * len(summary)), layout="constrained")
        panels, places = figure.subplots(1, 2, sharey=True), range(len(summary))
        for axes, key in zip(panels, (self.score, "difference"), strict=True):
            means, highs = (np.array([row[at] for row in summary]) for at in (key, f"{key}_high"))
            means[~np.isfinite(means)] = np.nan
            axes.errorbar(means, places, xerr=np.nan_to_num(highs - means), fmt="o", capsize=4)
            axes.grid(axis="x", alpha=0.3)
        panels[0].set_yticks(places, self._labels, parse_math=False)
        panels[0].set(xlabel=f"Mean {_TITLES[self.score]}", ylim=(len(summary) - 0.5, -0.5))
        panels[1].set_xlabel(f"Paired difference from {summary[0]['best']}", parse_math=False)
        panels[1].axvline(0, color="grey", linewidth=1)
        figure.suptitle(f"{self.title}\n{self.table().note}", parse_math=False, fontsize=10)
        return figure

    def writers(self) -> dict[str, Callable[[Path], object]]:
        """For each of `FILES`."""
        table = self.table()
        write_text = partial(Path.write_text, encoding="utf-8", errors="replace")
        return {
            "table.csv": partial(write_rows, self.rows),
            "summary.csv": partial(write_rows, self.summary()),
            "table.md": partial(write_text, data=table.markdown() + "\n"),
            "table.tex": partial(write_text, data=table.latex() + "\n"),
        }

    def _repr_markdown_(self) -> str:
        return self.table().markdown()

    @property
    def _labels(self) -> list[str]:
        return list(dict.fromkeys(row["method"] for row in self.rows))

    @property
    def keys(self) -> list[str]:
        """Of the scores and the time."""
        return [
            key
            for key in self.rows[0]
            if key not in _TEXTS and all(key in row for row in self.rows)
        ]

    def _values(self, label: str, key: str) -> np.ndarray:
        return np.array([row[key] for row in self.rows if row["method"] == label], float)

    def _choices(self, label: str) -> str:
        """Each tuned option's values over the images: all of them, or their range."""
        chosen: dict[str, list[str]] = {}
        texts = [row["tuned"] for row in self.rows if row["method"] == label]
        if len(set(texts)) == 1:
            return texts[0]
        for text in texts:
            for key, _, value in (word.partition("=") for word in text.split() if "=" in word):
                chosen.setdefault(key, []).append(value)
        spans = " ".join(f"{key}={_span(values)}" for key, values in chosen.items())
        limited = sum(AT_LIMIT in text for text in texts)
        return spans + f"{AT_LIMIT} on {limited}" * bool(limited)


def _span(values: list[str]) -> str:
    try:
        return "…".join(dict.fromkeys([min(values, key=float), max(values, key=float)]))
    except ValueError:
        return "/".join(sorted(set(values)))


def mean_with_interval(key: str, values: np.ndarray) -> Row:
    """By Student's t. One value, or an infinite one, has no interval."""
    mean, reach = float(values.mean()), math.nan
    if len(values) > 1 and np.isfinite(values).all():
        reach = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
    return {key: mean, f"{key}_low": mean - reach, f"{key}_high": mean + reach}
