"""The settings that the experiments share, and the running of their cases."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib.resources import files
from typing import Any

import yaml

from qct_torch import checks
from qct_torch.comparing.contest import Contest, rehearse
from qct_torch.config import load_config, names
from qct_torch.data import Case, simulate
from qct_torch.methods.traits import methods_that
from qct_torch.paper.store import Outcome, Store
from qct_torch.runs.billing import planned
from qct_torch.runs.method_choice import as_list, check_options
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.dwave import HybridSolver
from qct_torch.solvers.dwave.paid import Work, deciding
from qct_torch.store import Settings, differences

METHOD = "qubo_paper"
HYBRID = "dwave_hybrid"
PHANTOM = "shepp_logan"
_QUBO_METHODS = (METHOD, "qubo_fixed")
_LATER = ("dip", "pnp")  # baselines that the paper lacks, and that run only if they are named
_SMALLEST_SIZE = 8  # SSIM needs room for its window

Runs = list[Outcome]
"""One outcome a seed; empty for a row that was not run."""
# The paper's own numbers.
PUBLISHED: dict[str, Any] = yaml.safe_load(
    (files(__package__) / "published.yaml").read_text(encoding="utf-8")
)


@dataclass(frozen=True)
class PaperScan:
    """A built-in sample under the paper's protocol. None leaves a key to that protocol."""

    sample: str
    size: int
    views: int | None = None
    arc: float | None = None

    @cached_property
    def case(self) -> Case:
        return simulate(self.sample, "paper", size=self.size, views=self.views, arc=self.arc)

    def __str__(self) -> str:
        views = self.case.projector.geometry.views
        span = f" over {self.arc:g}°" if self.arc else ""
        return f"{self.sample}, {self.size}×{self.size}, {views} views{span}"


class Study:
    """The checked keys of conf/reproduce.yaml. Runs a case only if the store lacks it."""

    def __init__(
        self, config: Mapping[str, Any], store: Store, given: Collection[str] = ()
    ) -> None:
        self.store = store
        self.given = [key.removeprefix("timing.") for key in given]
        self.size = checks.whole("size", config["size"], _SMALLEST_SIZE)
        self.large_size = checks.whole("large_size", config["large_size"], _SMALLEST_SIZE)
        self.seed = checks.whole("seed", config["seed"], 0)
        self.seeds = checks.whole("seeds", config["seeds"])
        self.variant_seeds = checks.whole("variant_seeds", config["variant_seeds"])
        self.hybrid_seeds = checks.whole("hybrid_seeds", config["hybrid_seeds"])
        self.timing_calls = checks.whole("timing.calls", config["timing"]["calls"])
        self.trainer = config["trainer"]

        others = methods_that(lambda traits: not (traits.poses_qubos or traits.needs))
        listed = as_list(config["baselines"], [name for name in others if name not in _LATER])
        self.baselines = list(dict.fromkeys(checks.one_of("baseline", n, others) for n in listed))
        self.options = check_options(config["options"], [*self.baselines, *_QUBO_METHODS])
        checks.whole(f"options.{METHOD}.rounds", self.method(METHOD)["rounds"])

        # The paid solver fills only the rows that the paper gives it.
        # One instance, so that one cap covers all its cases.
        chosen = make_solver(config["solver"])
        fills_paid_rows = isinstance(chosen, HybridSolver) or config["solver"]["name"] == HYBRID
        self.hybrid_solver = chosen if fills_paid_rows else None
        self.hybrid = config["solver"] if self.hybrid_solver else None
        self.solver = load_config("solver", "anneal") if self.hybrid else config["solver"]
        self.timing_solver = config["timing"]["solver"]
        for solver in (self.solver, self.timing_solver):
            if make_solver(solver).is_paid:
                raise ValueError(
                    f"{solver['name']} would be paid for in rows that the paper runs locally; "
                    f"use solver={HYBRID} for its D-Wave rows"
                )

        self.phantom = PaperScan(PHANTOM, self.size)
        self.sparse_scans = [PaperScan(sample, self.size) for sample in PUBLISHED["stand_ins"]]
        self.announce: Callable[[str], None] = lambda note: None
        self.used: dict[str, dict[str, Any]] = {}

    def prepare(self) -> None:
        """Find mistakes before the long work, and compile kernels before anything is timed."""
        for name in dict.fromkeys([METHOD, *self.options]):
            rehearse(self.phantom.case, self.method(name), self.solver, self.trainer)
        self.store.create()

    def method(self, name: str, **variant: Any) -> dict[str, Any]:
        return load_config("method", name, **self.options.get(name, {}) | variant)

    def qubo(
        self,
        scan: PaperScan,
        name: str = METHOD,
        *,
        seeds: int = 1,
        solver: Mapping[str, Any] | None = None,
        **variant: Any,
    ) -> Runs:
        method = self.method(name, **variant)
        return [
            self._outcome(scan, method, solver or self.solver, self.seed + index, variant)
            for index in range(seeds)
        ]

    def on_hybrid(self, scan: PaperScan) -> Runs:
        return self.qubo(scan, seeds=self.hybrid_seeds, solver=self.hybrid) if self.hybrid else []

    def hybrid_plan(self, experiments: Collection[str]) -> list[Work]:
        """The most that these experiments ask of `on_hybrid`."""
        sizes = [self.large_size] if "large" in experiments else []
        if "sparse_view" in experiments or "timing" in experiments:
            sizes += [scan.size for scan in self.sparse_scans]
        method = self.method(METHOD)
        return [work for size in sizes for work in planned(method, (size, size), self.hybrid_seeds)]

    def baseline(self, scan: PaperScan, name: str) -> Runs:
        if name not in self.baselines:
            return []
        return [self._outcome(scan, self.method(name), None, self.seed)]

    def departures(self) -> list[str]:
        """The settings of this run that make its numbers unfit to set beside the paper's."""
        sizes = {"size": self.size, "large_size": self.large_size}
        changed = [f"{key}={size}" for key, size in sizes.items() if size != PUBLISHED[key]]
        for name, options in self.options.items():
            changed += [f"options.{name}.{key}={value}" for key, value in options.items()]
        for prefix, given in (("solver", self.solver), ("timing.solver", self.timing_solver)):
            usual = load_config("solver", given["name"])
            changed += [f"{prefix}.{k}={v}" for k, v in given.items() if v != usual.get(k)]
        limits = {key: self.trainer[key] for key in ("max_steps", "max_time")}
        return changed + [f"trainer.{key}={limit}" for key, limit in limits.items() if limit]

    def _outcome(
        self,
        scan: PaperScan,
        method: dict[str, Any],
        solver: Mapping[str, Any] | None,
        seed: int,
        varied: Collection[str] = (),
    ) -> Outcome:
        asked = self._settings(scan, method, solver, seed, varied)
        path, settings = self.store.find(asked)
        if (outcome := self.store.load(settings, path)) is None:
            path, settings = self.store.path(asked.values), asked.values
        key = path.stem
        reused = outcome is not None
        if outcome is None:
            note = f"{method['name']}, {scan.sample}, seed {seed}"
            self.announce(note)
            chosen = self.hybrid_solver if solver and solver is self.hybrid else solver
            result, scores, _, history = Contest(False, chosen, seed, self.trainer).outcome(
                scan.case,
                method,
                lambda step: self.announce(f"{note}, round {step.round}"),
                self.store.folder / "logs" / key,
            )
            outcome = Outcome(result.image, result.start, scores, list(history), result.seconds)
            self.store.save(settings, outcome, asked.given)
        summary = {"metrics": outcome.scores, "seconds": outcome.seconds, "reused": reused}
        self.used.setdefault(key, {"key": key, **settings, **summary})
        return outcome

    def _settings(
        self,
        scan: PaperScan,
        method: dict[str, Any],
        solver: Mapping[str, Any] | None,
        seed: int,
        varied: Collection[str],
    ) -> Settings:
        """All that decides a case. Given is what is not merely left to a default."""
        name, protocol = method["name"], load_config("case", "paper")
        values = {
            "scan": protocol | asdict(scan),
            "method": method,
            "solver": solver and deciding(solver),
            "seed": seed,
            "trainer": self.trainer,
        }
        usual = {
            "method": load_config("method", name),
            "trainer": load_config("trainer", "default"),
        }
        if solver and solver["name"] in names("solver"):
            usual["solver"] = deciding(load_config("solver", solver["name"]))
        keys = ["method", "solver", *self.given, *differences(values, usual | {"scan": protocol})]
        keys += [f"scan.{key}" for key in asdict(scan)]
        keys += [f"method.{key}" for key in (*self.options.get(name, {}), *varied)]
        return Settings.asked(values, keys)
