"""The first half-width of the intervals, from small to large."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qct_torch.paper import claims
from qct_torch.paper.claims import Claim
from qct_torch.paper.report import Section
from qct_torch.paper.scores import Spread, gallery, score, score_table
from qct_torch.paper.store import Outcome
from qct_torch.paper.study import Runs, Study
from qct_torch.reports.tables import METRIC_TITLES, Cell, Table

_HALF_WIDTHS = (1, 3, 5, 7, 9)
_NEAR_DB = 1.0


def run(study: Study) -> Section:
    scan = study.phantom
    rows = {
        f"r_init={width}": study.qubo(scan, seeds=study.variant_seeds, r_init=float(width))
        for width in _HALF_WIDTHS
    }
    final = {label: score(runs) for label, runs in rows.items()}
    level = max(value.mean for value in final.values()) - _NEAR_DB
    rounds = {
        label: Spread.of([_rounds_to(level, run) for run in runs]) for label, runs in rows.items()
    }
    cells = {label: [Cell(f"{value:.1f}")] for label, value in rounds.items()}
    return Section(
        title="Initial half-width",
        notes=[
            f"The paper gives curves but no numbers, and does not name the case. Ours is {scan} "
            f"(seeds: {study.variant_seeds}). Speed is the number of rounds to come within "
            f"{_NEAR_DB:g} dB of the best final result; a run that never does counts as one "
            "round more than it made."
        ],
        tables=[
            score_table("Quality", "Setting", rows, {}),
            Table("Speed", ["Setting", f"Rounds to {level:.2f} dB"], cells),
        ],
        figures={"Images by half-width": gallery(scan, rows), "Convergence": _curves(rows)},
        claims=[
            _middle_wins("A middle half-width ends with the best image", final, "dB", True),
            _middle_wins("A middle half-width converges soonest", rounds, "rounds", False),
        ],
    )


def _rounds_to(level: float, run: Outcome) -> int:
    reached = (row["round"] for row in run.history if row["psnr"] >= level)
    return next(reached, len(run.history) + 1)


def _middle_wins(
    statement: str, values: Mapping[str, Spread], unit: str, higher_wins: bool
) -> Claim:
    first, *middle, last = values
    best = (max if higher_wins else min)(middle, key=lambda label: values[label].mean)
    pairs = [(values[best], values[end]) for end in (first, last)]
    verdicts = [claims.exceeds(*(pair if higher_wins else pair[::-1])) for pair in pairs]
    evidence = ", ".join(f"{label}: {values[label]:.2f} {unit}" for label in (first, best, last))
    return Claim(statement, claims.all_of(verdicts), f"{evidence}.")


def _curves(rows: Mapping[str, Runs]) -> Figure:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    panels = figure.subplots(1, len(METRIC_TITLES))
    for axes, (metric, title) in zip(panels, METRIC_TITLES.items(), strict=True):
        for label, runs in rows.items():
            curve = np.mean([[row[metric] for row in run.history] for run in runs], axis=0)
            axes.plot([row["round"] for row in runs[0].history], curve, label=label)
        axes.set(xlabel="Round", ylabel=title)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    figure.legend(handles=panels[0].lines, loc="outside right center")
    figure.suptitle("Convergence, averaged over the seeds")
    return figure
