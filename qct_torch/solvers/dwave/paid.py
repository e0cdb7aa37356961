"""A sampler that is paid for by the call: announced, capped, and never asked the same twice."""

import math
import secrets
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from qct_torch.qubo.codes import Code
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import Request, Solution
from qct_torch.solvers.dwave.journal import Entry, Journal
from qct_torch.solvers.dwave.leap import Leap, LeapError, Unlisted, tell
from qct_torch.solvers.dwave.spending import Spending, counted
from qct_torch.solvers.sampler import Answer, SamplerSolver, lowest_sample

if TYPE_CHECKING:
    import dimod

# Options that a run may change and still go on where it stopped.
_HOUSEKEEPING = (
    *("max_submissions", "max_seconds", "journal"),
    *("retries", "backoff", "timeout", "profile", "config_file"),
)


class Work(NamedTuple):
    """Reconstructions that are to come, by their upper bounds."""

    slices: int
    rounds: int
    pixels: int
    bits: int
    warm: bool


class Reply(NamedTuple):
    """Samples of a model's own variables, and the call's times in microseconds."""

    samples: "dimod.SampleSet"
    run_time: float
    qpu_access_time: float
    charge_time: float


class PaidSolver(SamplerSolver):
    """One instance has one cap, however many reconstructions it serves.

    Attributes:
        plan: All work to come, for the announcement. Without it, a request speaks for itself.
    """

    is_paid = True

    def __init__(
        self,
        *,
        max_variables: int | None,
        passes: int,
        max_submissions: int,
        max_seconds: float,
        journal: str | None,
        encoding: str = "binary",
        **connection: Any,
    ) -> None:
        # The sampler is `leap`'s, and exists only while that is connected.
        super().__init__(cast(Any, None), max_variables, passes, encoding=encoding)
        self.wanted_variables = max_variables
        self.spending = Spending(max_submissions, max_seconds)
        self.journal = Journal(journal)
        self.leap = Leap(**connection)
        self.plan: list[Work] = []
        self.replayed = 0
        self._foreseen = 0  # calls still to come, at most
        self._call_seconds = 0.0
        self._announced = False
        self._sent: set[str] = set()  # the labels of this run's own submissions

    @abstractmethod
    def connect(self) -> int:
        """Connect `leap`, and return the most variables in a call."""

    @abstractmethod
    def least_seconds(self, variables: int) -> float: ...

    @abstractmethod
    def submit(self, model: "dimod.BinaryQuadraticModel", entry: Entry) -> "dimod.SampleSet": ...

    @abstractmethod
    def read(
        self, samples: "dimod.SampleSet", model: "dimod.BinaryQuadraticModel", entry: Entry
    ) -> Reply: ...

    def upload(self, model: "dimod.BinaryQuadraticModel") -> None:
        """Send ahead what costs nothing, so that its faults leave no doubt about a submission."""

    def chains(self, variables: int) -> list[list[int]] | None:
        """Each variable's qubits, if the solver needs an embedding."""
        return None

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        try:
            if self.leap.sampler is None:
                self.max_variables = self.connect()
            self._foresee(problem, request)
            return super().__call__(problem, request)
        except BaseException:
            self.leap.close()
            self._foreseen = 0
            raise

    def require_memory(self, pixels: int, bits: int) -> None:
        """The service tells the size of its blocks only once it has been called."""

    def close(self) -> None:
        """Disconnect, and say what was spent. A later call connects again."""
        self.leap.close()
        if self.spending.submissions or self.replayed:
            tell(f"{self.spending}; {counted(self.replayed, 'answer')} replayed free")

    def answer(self, model: "dimod.BinaryQuadraticModel", seed: int) -> Answer:
        settings = {"solver": self.leap.sampler.solver.name, **self.parameters}
        path, entry = self.journal.locate(model, seed, settings, not self.leap.chosen)
        if not (replayed := entry.bits is not None):
            entry = self._obtain(model, path, entry)
        elif not self.replayed:
            tell(f"replaying answers of an earlier run from {self.journal.folder}, free")
        self.replayed += replayed
        self._foreseen -= 1
        assert entry.bits is not None and entry.facts is not None
        facts = entry.facts | {"problem_id": entry.problem_id, "replayed": replayed}
        return Answer(np.array(list(entry.bits)) == "1", facts)

    def summary(self, facts: list[dict[str, Any]]) -> dict[str, Any]:
        run = math.fsum(call["run_time"] for call in facts)
        qpu = math.fsum(call["qpu_access_time"] for call in facts)
        return super().summary(facts) | {
            "run_time": run,
            "qpu_access_time": qpu,
            "qpu_ratio": qpu / run if run else 0.0,
            "problem_ids": [call["problem_id"] for call in facts],
            "replayed": sum(call["replayed"] for call in facts),
        }

    def _obtain(self, model: "dimod.BinaryQuadraticModel", path: Path, first: Entry) -> Entry:
        def latest() -> Entry:
            return self.journal.load(path, model.num_variables) or first

        try:
            return self.leap.persist(lambda: self._attempt(model, path, latest()))
        except LeapError as error:
            if not (entry := latest()).label:
                raise
            raise LeapError(
                f"{error} The problem labelled '{entry.label}' may be paid for, so no run submits "
                f"it again. If your Leap dashboard shows that it is lost, delete {path} to pay "
                "for that call anew."
            ) from None

    def _attempt(self, model: "dimod.BinaryQuadraticModel", path: Path, entry: Entry) -> Entry:
        """Go on from what the journal knows. Only what D-Wave surely lacks is submitted."""
        least = self.least_seconds(model.num_variables)
        if entry.label:
            if not entry.problem_id:
                if not (problem := self.leap.find(entry.label)):
                    raise Unlisted("a submission got no reply, and is not listed yet")
                self.journal.save(path, entry := replace(entry, problem_id=problem.id))
            assert entry.problem_id
            tell(f"waiting for problem {entry.problem_id}, which is already submitted")
            samples = self.leap.retrieve(entry.problem_id)
        else:
            self._announce()
            self.spending.require(least)
            self.upload(model)
            label, chains = f"qct-torch {secrets.token_hex(8)}", self.chains(model.num_variables)
            self.journal.save(path, entry := replace(entry, label=label, chains=chains))
            self._sent.add(label)
            self.spending.add(1, least)
            samples = self.submit(model, entry)
            entry = replace(entry, problem_id=self.leap.wait_for_id(samples))
            self.journal.save(path, entry)
        try:
            self.leap.wait(samples)
        except Exception as error:
            if self.leap.is_void(error, entry.label, accepted=bool(entry.problem_id)):
                if not entry.problem_id:
                    self.spending.add(-1, -least)
                void_labels = [*entry.void_labels, entry.label]
                self.journal.save(path, Entry("", void_labels=void_labels, call=entry.call))
            raise

        reply = self.read(samples, model, entry)
        facts = {key: float(getattr(reply, key)) / 1e6 for key in Reply._fields[1:]}
        if entry.label in self._sent:
            self.spending.add(0, max(0, facts["charge_time"] - least))
        bits = "".join(map(str, lowest_sample(reply.samples, model).astype(int)))
        entry = replace(entry, chains=None, bits=bits, facts=facts)
        self.journal.save(path, entry)
        return entry

    def _foresee(self, problem: Qubo, request: Request) -> None:
        sizes = [
            size
            for index, part in enumerate(problem.slices())
            if request.running is None or request.running[index]
            for size in self.call_sizes(part, request.warm)
        ]
        if not sizes:
            return
        self._call_seconds = math.fsum(map(self.least_seconds, sizes)) / len(sizes)
        if self._foreseen < len(sizes):
            planned = sum(work.slices * work.rounds * self._most_calls(work) for work in self.plan)
            self._foreseen = max(planned, len(sizes) * request.rounds_left)
            self.plan, self._announced = [], False

    def _most_calls(self, work: Work) -> int:
        assert self.max_variables is not None
        blocks = math.ceil(
            work.pixels / max(1, self.max_variables // Code(self.encoding, work.bits).width)
        )
        return blocks * self.passes_for(work.warm) if blocks > 1 else 1

    def _announce(self) -> None:
        if self._announced:
            return
        self._announced = True
        calls, seconds = self._foreseen, self._foreseen * self._call_seconds
        after = f" after {counted(self.replayed, 'replayed answer')}" if self.replayed else ""
        fits = self.spending.allows(calls, seconds)
        tell(
            f"at most {counted(calls, 'submission')} to {self.leap.sampler.solver.name}{after}. "
            f"At this round's size each takes at least {self._call_seconds:.3g} s of solver time, "
            f"{seconds:.4g} s for all. The cap ({self.spending.cap()}) "
            f"{'allows that' if fits else 'may stop the run earlier'}."
        )
        if old := self.journal.unrecognisable():
            tell(
                f"{counted(old, 'call')} of an earlier version in {self.journal.folder} did not "
                "match. If this run repeats that one, stop it and set backend=matrix."
            )


def deciding(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a solver's config that decides its answers."""
    return {key: value for key, value in settings.items() if key not in _HOUSEKEEPING}
