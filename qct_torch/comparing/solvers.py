"""Give solvers the same QUBOs, and let each drive a whole run."""

import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import count, product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qct_torch.checks import flag, one_of, whole
from qct_torch.comparing.evaluation import scored
from qct_torch.comparing.instances import Instance, Recorder
from qct_torch.comparing.summary import Row
from qct_torch.data import Case
from qct_torch.qubo.codes import CODES
from qct_torch.qubo.problem import Qubo
from qct_torch.reconstruction.api import reconstruct
from qct_torch.reconstruction.inputs import qubo_method
from qct_torch.reconstruction.result import Reconstruction
from qct_torch.reports.tables import Cell, Table
from qct_torch.runs.billing import billed, planned
from qct_torch.runs.method_choice import labelled_entry
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.base import SEEDS, Solver
from qct_torch.solvers.sampler import SamplerSolver

CONTROLS = ("greedy", "blind", "random", "unrounded")
_MOST_ENUMERATED, _MOST_DESCRIBED = 20, 8192  # variables
_MOST_MATERIALS = 16
# Energies count as one if they are this close, relative to the largest gap. Their own size would
# not do, since most of it can be a constant.
_ALIKE = 1e-8
_CONFIDENCE = 0.99
_ON_ROUNDS = {"energy": "Energy", "gap": "Gap", "hits": "Hits", "seconds": "A call (s)"}
_ON_ROUNDS |= {"seconds_to_best": "To best (s)"}
_ON_RUNS = {"psnr": "PSNR (dB)", "ssim": "SSIM", "wrong": "Wrong pixels", "run_seconds": "Time (s)"}
_ON_CODES = {
    "variables": "Variables",
    "couplings": "Couplings",
    "coefficient_range": "Largest over median",
}
_FORMATS = {
    "variables": ",",
    "couplings": ",",
    "energy": ".7g",
    "hits": ".0%",
    "psnr": ".2f",
    "ssim": ".4f",
    "wrong": ".2%",
}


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
            coded = {row["encoding"]: row for row in rows.values() if "encoding" in row}
            if coded.keys() - {"binary"}:
                tables.append(_table(f"{name}: its models", _ON_CODES, coded, "Encoding"))
        return tables + ([_table("Whole runs", _ON_RUNS, self.runs)] if self.runs else [])

    def _repr_markdown_(self) -> str:
        return "\n\n".join(table.markdown() for table in self.tables())


@torch.no_grad()
def compare_solvers(
    case: Case,
    solvers: Any,
    method: str | Mapping[str, Any] = "qubo",
    *,
    instances: Sequence[Any] = (1, 10, "last"),
    repeats: int = 5,
    whole_runs: bool = True,
    seed: int = 0,
    volume: bool = False,
    encodings: Sequence[str] = (),
    progress: Callable[[int, int, str], None] = lambda *_: None,
) -> SolverComparison:
    """What `qct solvers` does. conf/solvers.yaml explains the keys.

    Args:
        case: From `qct_torch.data.simulate`.
        solvers: Names, mappings of `name` and options, or dimod samplers: a list, or by label.
            The controls are added.
    """
    chosen, config = _labelled(solvers, encodings), qubo_method(method)
    repeats, whole_runs = whole("repeats", repeats), flag("whole_runs", whole_runs)
    if case.is_stack and not volume:
        raise ValueError("A stack's slices have no round in common; give one slice, or volume=true")

    for solver, work in product(chosen.values(), planned(config, case.truth.shape)):
        if isinstance(solver, SamplerSolver):
            solver.require_memory(work.pixels, work.bits)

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
        # A chip tells the size of its blocks only once it has been called.
        for done, (label, solver) in enumerate(queue := list(chosen.items())):
            bills.enter_context(billed(solver, plan))
            for name, instance in kept.items():
                progress(done, len(chosen), f"{label}, {name}")
                tries[name][label] = _tries(solver, instance, repeats)
            if whole_runs:
                progress(done, len(chosen), f"{label}, a whole run")
                results[label] = run(solver)
            for name, control in _coin_flips(solver, kept.values()).items():
                if chosen.setdefault(name, control) is control:
                    queue.append((name, control))
        progress(len(chosen), len(chosen), "")

    runs = {label: _scores(result, case) for label, result in results.items()}
    rows, bits = [], {}
    for name, instance in kept.items():
        if instance.problem.num_variables <= _MOST_ENUMERATED:
            tries[name]["exact"] = _tries(_enumerator(), instance, 1)
        bests = {label: min(own, key=lambda t: t.energy) for label, own in tries[name].items()}
        bits[name] = {label: best.bits for label, best in bests.items() if best.bits is not None}
        energies = [bests[label].energy for label in bits[name]]
        lowest, margin = min(energies), _ALIKE * (max(energies) - min(energies))
        codes = {
            label: own.encoding for label, own in chosen.items() if isinstance(own, SamplerSolver)
        }
        facts = {code: _model_facts(instance.problem, code) for code in set(codes.values())}
        rows += [
            {"instance": name, "solver": label, **_judged(own, lowest, margin)}
            | {"variables": instance.problem.num_variables, **runs.get(label, {})}
            | facts.get(codes.get(label, ""), {})
            for label, own in tries[name].items()
        ]
    images = {label: result.image for label, result in results.items()}
    return SolverComparison(rows, kept, bits, runs, images)


def _labelled(solvers: Any, encodings: Sequence[str]) -> dict[str, Solver]:
    """A label is part of a file's name."""
    labelled: dict[str, Solver] = {}
    given = solvers.items() if isinstance(solvers, Mapping) else ((None, each) for each in solvers)
    for label, choice in given:
        if isinstance(choice, Mapping):
            own, choice = labelled_entry({"name": choice.get("_target_"), **choice})
            label = label or own
        solver = make_solver(choice)
        if not (label := label or (isinstance(choice, str) and choice)):
            name = solver.settings["name"]
            name = (
                type(solver.sampler).__name__
                if type(solver) is SamplerSolver and name == "SamplerSolver"
                else name
            )
            names = (f"{name}{f'_{number}' * (number > 1)}" for number in count(1))
            label = next(own for own in names if own not in labelled)
        for own, each in _in_codes(str(label), solver, encodings):
            own = re.sub(r"[^\w=.+-]", "_", own)[:120]
            if own in labelled or own == "exact":
                raise ValueError(f"solvers has two entries that are labelled {own}")
            labelled[own] = each
    if encodings and not any(isinstance(solver, SamplerSolver) for solver in labelled.values()):
        raise ValueError("encodings= needs a solver that is given a model, such as solvers=[neal]")
    return labelled | {name: make_solver(name) for name in CONTROLS if name not in labelled}


def _in_codes(label: str, solver: Solver, encodings: Sequence[str]) -> Iterator[tuple[str, Solver]]:
    if not (encodings and isinstance(solver, SamplerSolver)):
        yield label, solver
        return
    if solver.is_paid:
        raise ValueError(f"List {label} once for each encoding, since each has a cap of its own")
    for code in encodings:
        own = copy(solver)
        own.encoding = one_of("encoding", code, CODES)
        yield f"{label} encoding={code}", own


def _coin_flips(solver: Solver, instances: Iterable[Instance]) -> dict[str, Solver]:
    """The control for a solver in blocks, whose filter improves even on random bits."""
    import dimod

    if not isinstance(solver, SamplerSolver) or not any(
        len(solver.call_sizes(instance.problem, True)) > 1 for instance in instances
    ):
        return {}
    keys: Any = {key: getattr(solver, key) for key in ("max_variables", "passes", "encoding")}
    label = "coin_flips_" + "_".join(f"{key}={value}" for key, value in keys.items())
    return {label: make_solver(dimod.RandomSampler(), num_reads=1, **keys)}


def _model_facts(problem: Qubo, code: str) -> Row:
    """The size of the whole explicit model, and its largest coefficient over the median one."""
    facts: Row = {"encoding": code, "variables": problem.variables(code)}
    if facts["variables"] <= _MOST_DESCRIBED:
        quadratic, linear, _ = problem.coefficients(code)
        sizes = torch.cat([quadratic[quadratic != 0], linear[linear != 0]]).abs()
        facts["couplings"] = int(quadratic.count_nonzero())
        facts["coefficient_range"] = float(sizes.max() / sizes.median()) if len(sizes) else 1.0
    return facts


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


def _scores(result: Reconstruction, case: Case) -> Row:
    truth = case.truth
    scores: Row = dict(scored(result.image, case))
    if len(levels := truth.unique()) <= _MOST_MATERIALS:
        halfway = (levels[1:] + levels[:-1]) / 2
        nearest = levels[torch.bucketize(result.image, halfway)]
        scores["wrong"] = float((nearest != truth).double().mean())
    return scores | {"rounds": len(result.history), "run_seconds": result.seconds}


def _table(
    title: str, columns: Mapping[str, str], rows: Mapping[str, Row], first: str = "Solver"
) -> Table:
    keys = [key for key in columns if all(key in row for row in rows.values())]
    cells = {
        label: [
            Cell(f"{row[key]:{_FORMATS.get(key, '.3g')}}" * (row[key] == row[key])) for key in keys
        ]
        for label, row in rows.items()
    }
    return Table(title, [first, *map(columns.__getitem__, keys)], cells)
