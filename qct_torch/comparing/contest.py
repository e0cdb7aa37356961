"""Run methods on cases, all under the same conditions. Every comparison goes through here."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from qct_torch import checks
from qct_torch.comparing.evaluation import Metric, evaluate
from qct_torch.comparing.summary import Comparison, Row
from qct_torch.comparing.tuning import Tuned, tuned
from qct_torch.comparing.withheld import Withheld
from qct_torch.config import load_config, names
from qct_torch.data import Case
from qct_torch.learning.options import seeded
from qct_torch.priors.network import as_prior
from qct_torch.reconstruction.api import reconstruct
from qct_torch.reconstruction.inputs import IdleInputWarning
from qct_torch.reconstruction.result import Reconstruction
from qct_torch.reports.metrics import psnr
from qct_torch.rounds.job import Step
from qct_torch.runs.method_choice import check_options, entries_of, labelled_entry
from qct_torch.solvers.api import make_solver

Methods = dict[str, dict[str, Any]]


class _FirstRoundDone(Exception):
    pass


class Finding(NamedTuple):
    result: Reconstruction
    scores: dict[str, float]
    tuned: Tuned
    history: Sequence[dict[str, Any]] = ()

    def row(self, image: str, label: str) -> Row:
        figures = self.scores | {"seconds": self.result.seconds}
        return {"image": image, "method": label, **figures, "tuned": str(self.tuned)}


@dataclass(frozen=True)
class Contest:
    """What every method of a comparison shares."""

    tune: bool = False
    solver: Any = None
    seed: int = 0
    trainer: Mapping[str, Any] | None = None
    volume: bool = False
    metrics: Mapping[str, Metric] | None = None

    def outcome(
        self,
        case: Case | Withheld,
        method: Mapping[str, Any],
        callback: Callable[[Step], None] | None = None,
        log_dir: Any = None,
    ) -> Finding:
        choice = Tuned({})
        if checks.flag("tune", self.tune):
            choice = self._tuned(case, method, callback)
        method = {**method, **choice.options}
        with warnings.catch_warnings(action="ignore", category=IdleInputWarning):
            if isinstance(case, Case):
                own = {"callback": callback, "log_dir": log_dir, "metrics": self.metrics}
                run = evaluate(case, method, **own | self._shared)
                return Finding(run.result, run.scores, choice, run.history)
            result = self._result(case, method, callback)
        return Finding(result, {"withheld_error": case.scored.error(result.image)}, choice)

    def rehearse(self, case: Case, method: Mapping[str, Any]) -> None:
        """Run a method's first round and discard it.

        That checks the values of its options, and compiles the kernels and builds the matrices
        whose time would otherwise be charged to the first method that needs them.
        """

        def stop(_: Step) -> None:
            raise _FirstRoundDone

        solver = self.solver if getattr(self.solver, "is_quick", False) else None
        try:
            with suppress(_FirstRoundDone), warnings.catch_warnings(action="ignore"):
                replace(self, tune=False, solver=solver).outcome(case, method, stop)
        except ValueError as error:
            raise ValueError(f"{method['name']}: {error}") from error

    @property
    def _shared(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("solver", "seed", "trainer", "volume")}

    def _result(
        self, case: Case | Withheld, method: Mapping[str, Any], callback: Any
    ) -> Reconstruction:
        keys = {"weights": case.weights, "callback": callback, **self._shared}
        with seeded(self.seed):
            return reconstruct(case.sinogram, case.projector, method, **keys)

    def _tuned(self, case: Case | Withheld, method: Mapping[str, Any], callback: Any) -> Tuned:
        def score(setting: Mapping[str, Any]) -> float:
            with warnings.catch_warnings(action="ignore"):  # most settings are meant to be poor
                image = self._result(case, setting, callback).image
            if isinstance(case, Case):
                return psnr(image, case.truth, case.peak)
            if case.for_tuning is None:
                raise ValueError("Tuning needs views of its own; call withhold with tune=True")
            return -20 * math.log10(max(case.for_tuning.error(image), 1e-30))

        return tuned(method, score, case.sinogram, case.projector.geometry)


def compare(cases: Mapping[str, Case | Withheld], methods: Any, **shared: Any) -> Comparison:
    """Every method on every case, as `qct compare` runs them.

    Args:
        cases: By name: all of them a `Case`, or all from `withhold`.
        methods: Names, mappings of `name` and options, or functions of (y, A): a list, or by label.
        shared: `tune`, `solver`, `seed`, `trainer`, `volume`, and the `metrics` of `evaluate`.
    """
    if len({type(case) for case in cases.values()}) != 1:
        raise ValueError("Give at least one case, and either simulated or measured ones")
    contest, rows, images = Contest(**shared), [], {}
    labelled = labelled_methods(methods if isinstance(methods, Mapping) else list(methods))
    for name, case in cases.items():
        outcomes = {label: contest.outcome(case, method) for label, method in labelled.items()}
        rows += [outcome.row(name, label) for label, outcome in outcomes.items()]
        images[name] = {label: outcome.result.image for label, outcome in outcomes.items()}
    return Comparison(rows, contest.tune, images=images)


def labelled_methods(
    methods: Any, options: Any = None, prior: Any = None, converged_tv: bool | None = False
) -> Methods:
    """Each row's label, and its method as a name with the options that the user set."""
    if not (entries := entries_of("method", methods)):
        raise ValueError(f"methods is empty. Valid: {', '.join(names('method'))}")
    chosen = [entry["name"] for entry in entries]
    lacks_converged = "tv_pdhg" in chosen and "tv_converged" not in chosen
    if (converged_tv is None or checks.flag("converged_tv", converged_tv)) and lacks_converged:
        entries.insert(chosen.index("tv_pdhg") + 1, {"name": "tv_converged"})
    running = [*(entry["name"] for entry in entries), *["qubo"] * (prior is not None)]
    options = check_options({} if options is None else options, running)

    labelled = {}
    for entry in entries:
        label, method = labelled_entry(options.get(entry["name"], {}) | entry)
        load_config("method", method)
        if label in labelled:
            raise ValueError(f"methods lists {label} twice")
        labelled[label] = method
    if prior is not None:
        as_prior(prior)  # a bad file must fail before the long work
        labelled["qubo learned"] = {"name": "qubo", **options.get("qubo", {}), "prior": prior}
    return labelled


def rehearse(case: Case, method: Any, solver: Any, trainer: Any, volume: bool = False) -> None:
    chosen = make_solver(solver) if "_target_" in solver else None
    Contest(False, chosen, 0, trainer, volume).rehearse(case, method)
