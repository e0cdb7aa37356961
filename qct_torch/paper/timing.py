"""The time of one solver call on the sparse-view cases."""

from collections.abc import Mapping
from statistics import fmean

from qct_torch.paper import claims
from qct_torch.paper.claims import Claim
from qct_torch.paper.report import Section
from qct_torch.paper.scores import Spread, cell
from qct_torch.paper.study import PUBLISHED, Runs, Study
from qct_torch.reports.tables import Cell, Table

_SIMILAR_TIME = 2.0  # the largest ratio


def run(study: Study) -> Section:
    own, reference = study.solver["name"], study.timing_solver["name"]
    times, energies = {}, {}
    for scan in study.sparse_scans:
        ours = study.qubo(scan)
        calls = study.qubo(scan, seeds=study.timing_calls, solver=study.timing_solver, rounds=1)
        times[scan.sample] = {
            "own": _per_round(ours, "solver_seconds"),
            "sa": _per_round(calls, "solver_seconds"),
            **_hybrid_times(study.on_hybrid(scan)),
        }
        first = ours[0].history[0]
        energies[scan.sample] = [
            Cell(str(first["variables"])),
            Cell(f"{first['energy']:.6g}"),
            Cell(f"{_per_round(calls, 'energy'):.6g}"),
        ]
    cases = list(times.values())
    times["mean"] = {key: Spread(fmean(case[key].mean for case in cases)) for key in cases[0]}

    columns = {
        "own": (own, ".4f"),
        "sa": (reference, ".3f"),
        "run_time": ("D-Wave hybrid", ".3f"),
        "qpu_access_time": ("QPU access", ".3f"),
        "qpu_percent": ("QPU share (%)", ".2f"),
    }
    rows = {
        case: [cell(row.get(key), _published(case, key), columns[key][1]) for key in columns]
        for case, row in times.items()
    }
    return Section(
        title="Solver timing",
        notes=[
            f"Calls of {reference} on each case, on its first round's QUBO: {study.timing_calls} "
            "(the key timing.calls; the paper makes 10). Its time includes building the explicit "
            "model, which the paper's leaves out. The other columns average all rounds of a run.",
            "The published times come from another computer. None of these numbers shows a "
            "quantum speed-up, and the paper claims none.",
        ],
        tables=[
            Table("Seconds a call", ["Case", *(title for title, _ in columns.values())], rows),
            Table(
                "Energy reached in the first round (lower is better)",
                ["Case", "Variables", own, reference],
                energies,
            ),
        ],
        figures={},
        claims=_claims(times["mean"], reference),
    )


def _per_round(runs: Runs, key: str, factor: float = 1.0) -> Spread:
    return Spread.of([factor * row[key] for run in runs for row in run.history])


def _hybrid_times(runs: Runs) -> dict[str, Spread]:
    if not runs:
        return {}
    times = {key: _per_round(runs, key) for key in ("run_time", "qpu_access_time")}
    return times | {"qpu_percent": _per_round(runs, "qpu_ratio", 100)}


def _published(case: str, key: str) -> Spread | None:
    row = PUBLISHED["timing"][case]
    return Spread(row[key], row.get(f"{key}_std")) if key in row else None


def _claims(means: Mapping[str, Spread], reference: str) -> list[Claim]:
    uses_qpu = "The QUBOs run on D-Wave's hybrid solver, with some time on the QPU"
    is_similar = "A hybrid call and a call of simulated annealing take a similar time"
    if "run_time" not in means:
        return [claims.needs_hybrid(uses_qpu), claims.needs_hybrid(is_similar)]
    hybrid, qpu, local = (means[key].mean for key in ("run_time", "qpu_access_time", "sa"))
    return [
        Claim(uses_qpu, claims.holds_if(qpu > 0), f"{qpu:.3f} s of {hybrid:.3f} s a call."),
        Claim(
            is_similar,
            claims.holds_if(max(hybrid, local) <= _SIMILAR_TIME * min(hybrid, local)),
            f"{hybrid:.3f} s against {local:.3f} s for {reference}; "
            f"the limit is a factor of {_SIMILAR_TIME:g}.",
        ),
    ]
