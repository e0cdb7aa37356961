"""A sweep's scores, pooled over its seeds and drawn against what was swept."""

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real

import numpy as np
from matplotlib.figure import Figure

from qct_torch.comparing.summary import Row, mean_with_interval
from qct_torch.reports.tables import METRIC_TITLES, Cell, Table

_LOG_SPAN = 20  # values this many times apart get a logarithmic axis


def pooled(rows: Sequence[Row], keys: Sequence[str], scores: Sequence[str]) -> list[Row]:
    """For the rows that agree in `keys`: their count, and each score's mean and 95% interval."""
    summary = []
    for values, own in _grouped(rows, keys).items():
        summary.append(row := dict(zip(keys, values, strict=True)) | {"runs": len(own)})
        for score in scores:
            row |= mean_with_interval(score, np.array([each[score] for each in own], float))
    return summary


def pooled_table(summary: Sequence[Row], keys: Sequence[str], scores: Sequence[str]) -> Table:
    cells = {
        " ".join(str(row[key]) for key in keys) or "all": [
            Cell(f"{row[score]:.5g} ± {row[f'{score}_high'] - row[score]:.2g}") for score in scores
        ]
        for row in summary
    }
    return Table("Means over the seeds, ± a 95% interval", [", ".join(keys), *scores], cells)


def sweep_figure(summary: Sequence[Row], keys: Sequence[str], score: str) -> Figure:
    """Against the first key, with a line for each choice of the others."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes, (across, *others) = figure.subplots(), keys or ["runs"]
    values = list(dict.fromkeys(row[across] for row in summary))
    is_number = all(isinstance(value, Real) for value in values)
    for choice, rows in _grouped(summary, others).items():
        rows = sorted(rows, key=lambda row: row[across]) if is_number else rows
        places = [row[across] if is_number else values.index(row[across]) for row in rows]
        means, highs = (np.array([row[at] for row in rows]) for at in (score, f"{score}_high"))
        means[~np.isfinite(means)] = np.nan
        label = ", ".join(f"{key}={value}" for key, value in zip(others, choice, strict=True))
        style = "o-" if is_number else "o"
        axes.errorbar(
            places, means, np.nan_to_num(highs - means), fmt=style, capsize=4, label=label
        )
    if is_number and 0 < _LOG_SPAN * min(values) <= max(values):
        axes.set_xscale("log")
    axes.set_xticks(values if is_number else range(len(values)), map(str, values), parse_math=False)
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(METRIC_TITLES.get(score, score), parse_math=False)
    if (runs := max(row["runs"] for row in summary)) > 1:
        axes.set_title(f"Means of {runs} seeds, with 95% intervals")
    for text in figure.legend(loc="outside right upper").get_texts() if others else ():
        text.set_parse_math(False)
    axes.grid(alpha=0.3)
    return figure


def _grouped(rows: Sequence[Row], keys: Sequence[str]) -> dict[tuple[object, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups
