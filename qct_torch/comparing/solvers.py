"""Give solvers the same QUBOs, and let each drive a whole run."""

import math
import re
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qct_torch.checks import flag, whole
from qct_torch.comparing.instances import Instance, Recorder
from qct_torch.comparing.summary import Row
from qct_torch.data import PEAK, Case
from qct_torch.reconstruction.api import reconstruct
from qct_torch.reconstruction.inputs import qubo_method
from qct_torch.reconstruction.result import Reconstruction
from qct_torch.reports import metrics
from qct_torch.reports.tables import Cell, Table
from qct_torch.runs.billing import billed, planned
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.base import SEEDS, Solver

CONTROLS = ("greedy", "blind", "random", "unrounded")
_MOST_ENUMERATED = 20  # variables
_MOST_MATERIALS = 16
# Energies count as one if they are this close, relative to the largest gap. Their own size would
# not do, since most of it can be a constant.
_ALIKE = 1e-8
_CONFIDENCE = 0.99
_ON_ROUNDS = {"energy": "Energy", "gap": "Gap", "hits": "Hits", "seconds": "A call (s)"}
_ON_ROUNDS |= {"seconds_to_best": "To best (s)"}
_ON_RUNS = {"psnr": "PSNR (dB)", "ssim": "SSIM", "wrong": "Wrong pixels", "run_seconds": "Time (s)"}
_FORMATS = {"energy": ".7g", "hits": ".0%", "psnr": ".2f", "ssim": ".4f", "wrong": ".2%"}


class _Try(NamedTuple):
    energy: float
    seconds: float
    bits: Tensor | None


@dataclass(frozen=True)
class SolverComparison:
    """A notebook shows it as its tables.

    Attributes:
        rows: One for each instance and solver, as in table.csv.
        bits: The best that each solver returned, by instance and solver.
        runs, images: The scores and the result of each solver's whole run.
    """

    rows: list[Row]
    instances: Mapping[str, Instance] = field(repr=False)
    bits: Mapping[str, Mapping[str, Tensor]] = field(repr=False)
    runs: Mapping[str, Row]
    images: Mapping[str, Tensor] = field(repr=False)

    def tables(self) -> list[Table]:
        tables = []
        for name, instance in self.instances.items():
            rows = {row["solver"]: row for row in self.rows if row["instance"] == name}
            best = "exact optimum" if "exact" in rows else "best known"
            title = f"{name}: {instance.problem.num_variables} variables; gaps to the {best}"
            tables.append(_table(title, _ON_ROUNDS, rows))
        return tables + ([_table("Whole runs", _ON_RUNS, self.runs)] if self.runs else [])

    def _repr_markdown_(self) -> str:
        return "\n\n".join(table.markdown() for table in self.tables())


@torch.no_grad()
def compare_solvers(
    case: Case,
    solvers: Sequence[Any],
    method: str | Mapping[str, Any] = "qubo",
    *,
    instances: Sequence[Any] = (1, 10, "last"),
    repeats: int = 5,
    whole_runs: bool = True,
    seed: int = 0,
    volume: bool = False,
    progress: Callable[[int, int, str], None] = lambda *_: None,
) -> SolverComparison:
    """What `qct solvers` does. conf/solvers.yaml explains the keys.

    Args:
        case: From `qct_torch.data.simulate`.
        solvers: Names, mappings of `name` and options, or dimod samplers. The controls are added.
    """
    chosen, config = _labelled(solvers), qubo_method(method)
    repeats, whole_runs = whole("repeats", repeats), flag("whole_runs", whole_runs)
    if case.is_stack and not volume:
        raise ValueError("A stack's slices have no round in common; give one slice, or volume=true")

    def run(solver: Solver) -> Reconstruction:
        keys: dict[str, Any] = {"weights": case.weights, "volume": volume}
        return reconstruct(case.sinogram, case.projector, config, solver, seed, **keys)

    # A control poses the rounds, so that they favour no solver and cost nothing.
    run(recorder := Recorder(chosen["greedy"], instances))
    kept = {f"round{number}": instance for number, instance in recorder.kept.items()}
    if not kept:
        raise ValueError(
            f"The run took {recorder.done} rounds, and instances= names none with bits"
        )
    plan = [
        work._replace(rounds=len(kept) + work.rounds * whole_runs)
        for work in planned(config, case.truth.shape)
    ]
    tries: dict[str, dict[str, list[_Try]]] = {name: {} for name in kept}
    results = {}
    with ExitStack() as bills:
        for done, (label, solver) in enumerate(chosen.items()):
            bills.enter_context(billed(solver, plan))
            for name, instance in kept.items():
                progress(done, len(chosen), f"{label}, {name}")
                tries[name][label] = _tries(solver, instance, repeats)
            if whole_runs:
                progress(done, len(chosen), f"{label}, a whole run")
                results[label] = run(solver)
        progress(len(chosen), len(chosen), "")

    runs = {label: _scores(result, case.truth) for label, result in results.items()}
    rows, bits = [], {}
    for name, instance in kept.items():
        if instance.problem.num_variables <= _MOST_ENUMERATED:
            tries[name]["exact"] = _tries(_enumerator(), instance, 1)
        bests = {label: min(own, key=lambda t: t.energy) for label, own in tries[name].items()}
        bits[name] = {label: best.bits for label, best in bests.items() if best.bits is not None}
        energies = [bests[label].energy for label in bits[name]]
        lowest, margin = min(energies), _ALIKE * (max(energies) - min(energies))
        rows += [
            {"instance": name, "solver": label, **_judged(own, lowest, margin)}
            | {"variables": instance.problem.num_variables, **runs.get(label, {})}
            for label, own in tries[name].items()
        ]
    images = {label: result.image for label, result in results.items()}
    return SolverComparison(rows, kept, bits, runs, images)


def _labelled(solvers: Sequence[Any]) -> dict[str, Solver]:
    """A label is part of a file's name."""
    labelled: dict[str, Solver] = {}
    for choice in solvers:
        solver = make_solver(choice)
        given = choice.items() if isinstance(choice, Mapping) else ()
        changes = [f"{key}={value}" for key, value in given if key != "name"]
        label = re.sub(r"[^\w=.+-]", "_", " ".join([solver.settings["name"], *changes]))[:120]
        if label in labelled or label == "exact":
            raise ValueError(f"solvers has two entries that are labelled {label}")
        labelled[label] = solver
    return labelled | {name: make_solver(name) for name in CONTROLS if name not in labelled}


def _enumerator() -> Solver:
    import dimod

    return make_solver(dimod.ExactSolver())


def _tries(solver: Solver, instance: Instance, repeats: int) -> list[_Try]:
    """A paid solver is called once, and its time is the service's, which a replay keeps."""
    (problem, request), tries = instance, []
    for number in range(1 if solver.is_paid else repeats):
        began = time.perf_counter()
        solution = solver(problem, replace(request, seed=(request.seed + number) % SEEDS))
        seconds = solution.details.get("run_time", [time.perf_counter() - began])[0]
        levels, encoding = solution.levels.double(), problem.encoding
        energy = problem.objective(encoding.image(levels), problem.residual_at(levels))
        bits = encoding.to_bits(levels)[0] if solver.gives_bits else None
        tries.append(_Try(float(energy), seconds, bits))
    return tries


def _judged(tries: list[_Try], lowest: float, margin: float) -> Row:
    energies = [each.energy for each in tries]
    hits = statistics.fmean(each <= lowest + margin for each in energies)
    seconds = statistics.median(each.seconds for each in tries)  # the first call may compile
    if hits >= _CONFIDENCE:
        calls = 1.0
    else:
        calls = math.log(1 - _CONFIDENCE) / math.log(1 - hits) if hits else math.inf
    if tries[0].bits is None:  # it is not in the race for the best bits
        hits = calls = math.nan
    return {
        "energy": min(energies),
        "gap": min(energies) - lowest,
        "mean_energy": statistics.fmean(energies),
        "calls": len(tries),
        "hits": hits,
        "seconds": seconds,
        "seconds_to_best": seconds * calls if hits else math.inf,
    }


def _scores(result: Reconstruction, truth: Tensor) -> Row:
    scores: Row = dict(metrics.score(result.image, truth, PEAK))
    if len(levels := truth.unique()) <= _MOST_MATERIALS:
        halfway = (levels[1:] + levels[:-1]) / 2
        nearest = levels[torch.bucketize(result.image, halfway)]
        scores["wrong"] = float((nearest != truth).double().mean())
    return scores | {"rounds": len(result.history), "run_seconds": result.seconds}


def _table(title: str, columns: Mapping[str, str], rows: Mapping[str, Row]) -> Table:
    keys = [key for key in columns if all(key in row for row in rows.values())]
    cells = {
        label: [
            Cell(f"{row[key]:{_FORMATS.get(key, '.3g')}}" * (row[key] == row[key])) for key in keys
        ]
        for label, row in rows.items()
    }
    return Table(title, ["Solver", *map(columns.__getitem__, keys)], cells)
