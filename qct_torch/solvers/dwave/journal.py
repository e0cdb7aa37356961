"""Paid calls on disk, so that a rerun replays them instead of paying again."""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from qct_torch.store import load_record, save_record

if TYPE_CHECKING:
    import dimod

FORMAT_VERSION = 2
# Models whose sketches differ by less than this share differ by rounding.
_TOLERANCE = 1e-3
# The share of all flips' effect that may be gain, in an answer to the same model.
_SLACK = 5e-4
# Shorter answers fit a model by chance.
_FEWEST_TELLING_BITS = 48


@dataclass(frozen=True)
class Entry:
    """What is known of one call. It grows in three steps, each saved before the next.

    Attributes:
        label: Saved before submitting: it finds the problem if its id never arrives.
            Empty while D-Wave is known to have no such problem.
        chains: Each variable's qubits, while the answer of a QPU is outstanding.
        bits: The answer, one digit a variable.
        void_labels: Those of submissions that D-Wave refused, or that ended unanswered.
        call: The seed, options, solver and sketch, and the file of the call before it. They
            recognise a model that is rounded differently. Version 1 has none.
    """

    label: str
    chains: list[list[int]] | None = None
    problem_id: str | None = None
    bits: str | None = None
    facts: dict[str, Any] | None = None
    void_labels: list[str] = field(default_factory=list)
    call: dict[str, Any] | None = None


class Journal:
    """One JSON file a call, named by the hash of all that decides its answer."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "qct-torch", "dwave")
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise ValueError(f"journal must be a folder, got {folder!r}")
        self.folder = Path(os.path.expanduser(folder)).absolute()  # noqa: PTH111 - Path's can raise
        self._last: str | None = None  # the file of this run's previous call
        self._drifting = False  # whether that call was rounded differently
        self._new = False  # once a call is new, a fit to a version 1 answer is chance

    def locate(
        self,
        model: "dimod.BinaryQuadraticModel",
        seed: int,
        settings: Mapping[str, Any],
        any_solver: bool,
    ) -> tuple[Path, Entry]:
        """The file of a run's next call, and what is known of it. Raises if that is in doubt."""
        path = exact = self.path(model, seed, settings)
        call = {**settings, "seed": seed, "sketch": _sketch(model), "after": self._last}
        if not path.is_file():
            free = {"sketch", "after", *(["solver"] if any_solver else [])}
            path = self._recognise(model, call, call.keys() - free) or path
        entry = self.load(path, model.num_variables) or Entry("", call=call)
        if entry.call is None:
            self.save(path, entry := replace(entry, call=call))
        self._last, self._drifting = path.name, path != exact
        return path, entry

    def unrecognisable(self) -> int:
        """How many calls of version 1 only their exact coefficients can find."""
        return sum(entry.call is None for entry in self._entries.values())

    def path(
        self, model: "dimod.BinaryQuadraticModel", seed: int, settings: Mapping[str, Any]
    ) -> Path:
        # The format's version stays out of the name: a new one must not quietly pay again.
        header = [model.num_variables, model.num_interactions, seed, settings]
        digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
        linear, quadratic, *_ = model.to_numpy_vectors(range(model.num_variables))
        for vector in (linear, *quadratic):
            digest.update(np.ascontiguousarray(vector).data)
        return self.folder / f"{digest.hexdigest()[:32]}.json"

    def load(self, path: Path, variables: int | None = None) -> Entry | None:
        if not path.is_file():
            return None
        try:
            record = load_record(path, FORMAT_VERSION)
            del record["format_version"]
            entry = Entry(**record)
            if entry.bits is not None and not (
                variables in (None, len(entry.bits))
                and set(entry.bits) <= {"0", "1"}
                and entry.facts
            ):
                raise ValueError("not an answer to this model")
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(
                f"{path} is damaged, or comes from another version of qct-torch. "
                "Delete it to pay for that call again."
            ) from None
        return entry

    def save(self, path: Path, entry: Entry) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            save_record(path, FORMAT_VERSION, asdict(entry))
        except OSError as error:
            raise OSError(
                f"cannot keep D-Wave's answers in {self.folder} ({error.strerror}); "
                "make room there, or choose another solver.journal="
            ) from error
        self._entries[path] = entry

    @cached_property
    def _entries(self) -> dict[Path, Entry]:
        entries = {}
        for path in sorted(self.folder.glob("*.json")):
            with suppress(ValueError, OSError):  # another call's damaged file must not stop this
                if entry := self.load(path):
                    entries[path] = entry
        return entries

    def _recognise(
        self, model: "dimod.BinaryQuadraticModel", call: dict[str, Any], keys: set[str]
    ) -> Path | None:
        peers, old = {}, {}
        for path, entry in self._entries.items():
            if entry.call and all(entry.call.get(key) == call[key] for key in keys):
                peers[path] = entry.call
            elif not (entry.call or self._new) and len(entry.bits or "") == model.num_variables:
                old[path] = entry.bits or ""
        gaps = {path: _gap(peer["sketch"], call["sketch"]) for path, peer in peers.items()}
        if gaps and min(gaps.values()) <= _TOLERANCE:
            return min(gaps, key=gaps.__getitem__)
        drifted = [path for path in peers if self._drifting and peers[path]["after"] == self._last]
        for path in filter(Path.is_file, drifted + _answering(old, model)):
            raise ValueError(
                f"Stopped before paying: {path} seems to hold this call of an earlier run, but "
                "its coefficients, seed or options differ. To replay that run, repeat it as it "
                "was made: on the same device, and with backend=matrix if that was the default "
                "then. To pay for a new run, choose another solver.journal= or delete that file."
            )
        self._new = True
        return None


def _terms(model: "dimod.BinaryQuadraticModel") -> tuple[np.ndarray, sparse.coo_array]:
    """The linear terms, and the couplings with each pair once."""
    linear, (first, second, values), *_ = model.to_numpy_vectors(range(model.num_variables))
    return linear, sparse.coo_array((values, (first, second)), shape=(len(linear),) * 2)


def _sketch(model: "dimod.BinaryQuadraticModel") -> list[list[float]]:
    """Fixed random projections of the fields and of the couplings, which keep their distances."""
    linear, pairs = _terms(model)
    # This generator's stream is frozen, and its seed sets models of other sizes apart.
    probes = np.random.RandomState(len(linear)).standard_normal((len(linear), 12))
    fields = linear + (pairs.sum(0) + pairs.sum(1)) / 2  # of spins, where the data show most
    return [(fields @ probes).tolist(), (probes * (pairs @ probes)).sum(0).tolist()]


def _gap(one: list[list[float]], other: list[list[float]]) -> float:
    sizes = np.linalg.norm(one, axis=1) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        return float((np.linalg.norm(np.subtract(one, other), axis=1) / sizes).max())


def _answering(answers: dict[Path, str], model: "dimod.BinaryQuadraticModel") -> list[Path]:
    """The files whose bits single flips hardly improve: all that version 1 has to go by."""
    if not answers or model.num_variables < _FEWEST_TELLING_BITS:
        return []
    linear, pairs = _terms(model)
    bits = (np.array([list(text) for text in answers.values()]) == "1").astype(float)
    rises = (1 - 2 * bits) * (linear + bits @ pairs + bits @ pairs.T)
    fits = -rises.clip(max=0).sum(1) < _SLACK * np.abs(rises).sum(1)
    return [path for path, fit in zip(answers, fits, strict=True) if fit]
