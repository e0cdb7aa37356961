"""Scores over seeds, and tables that set them beside the published ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qct_torch.data import PEAK
from qct_torch.paper.study import PaperScan, Runs
from qct_torch.reports.figures import comparison_figure
from qct_torch.reports.tables import METRIC_FORMATS, METRIC_TITLES, Cell, Table

NOT_RUN = "not run"


@dataclass(frozen=True)
class Spread:
    """A mean, and the sample standard deviation if there were several values."""

    mean: float
    std: float | None = None

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        has_spread = len(values) > 1 and np.isfinite(values).all()
        return cls(float(np.mean(values)), float(np.std(values, ddof=1)) if has_spread else None)

    @classmethod
    def across(cls, cases: Sequence["Spread"]) -> "Spread":
        """Average the means and the deviations, as the paper's last column does."""
        deviations = [case.std for case in cases if case.std is not None]
        mean = float(np.mean([case.mean for case in cases]))
        return cls(mean, float(np.mean(deviations)) if deviations else None)

    def __format__(self, style: str) -> str:
        return format(self.mean, style) + ("" if self.std is None else f" ± {self.std:{style}}")


def score(runs: Runs, metric: str = "psnr") -> Spread:
    return Spread.of([run.scores[metric] for run in runs])


def cell(ours: Spread | None, published: Spread | float | None, style: str) -> Cell:
    return Cell(
        NOT_RUN if ours is None else format(ours, style),
        "" if published is None else format(published, style),
    )


def score_cell(runs: Runs, metric: str, published: Mapping[str, float]) -> Cell:
    return cell(
        score(runs, metric) if runs else None, published.get(metric), METRIC_FORMATS[metric]
    )


def score_table(
    title: str, row_kind: str, rows: Mapping[str, Runs], published: Mapping[str, Any]
) -> Table:
    """One row a label, one column a metric."""
    cells = {
        label: [score_cell(runs, metric, published.get(label, {})) for metric in METRIC_TITLES]
        for label, runs in rows.items()
    }
    return Table(title, [row_kind, *METRIC_TITLES.values()], cells)


def gallery(scan: PaperScan, rows: Mapping[str, Runs]) -> Figure:
    """The first seed's image of each row that was run."""
    images = {label: runs[0].image for label, runs in rows.items() if runs}
    return comparison_figure(str(scan), scan.case.truth, images, PEAK, scan.case.sinogram)
