"""Paid calls on disk, so that a rerun replays them instead of paying again."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qct_torch.files import written_whole

if TYPE_CHECKING:
    import dimod

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Entry:
    """What is known of one call. It grows in three steps, each saved before the next.

    Attributes:
        label: Saved before submitting: it finds the problem if its id never arrives.
        chains: Each variable's qubits, while the answer of a QPU is outstanding.
        bits: The answer, one digit a variable.
    """

    label: str
    chains: list[list[int]] | None = None
    problem_id: str | None = None
    bits: str | None = None
    facts: dict[str, Any] | None = None


class Journal:
    """One JSON file a call, named by the hash of all that decides its answer."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "qct-torch", "dwave")
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise ValueError(f"journal must be a folder, got {folder!r}")
        self.folder = Path(os.path.expanduser(folder)).absolute()  # noqa: PTH111 - Path's can raise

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

    def load(self, path: Path, variables: int) -> Entry | None:
        if not path.is_file():
            return None
        try:
            record = json.loads(path.read_bytes())
            if record.pop("format_version") != FORMAT_VERSION:
                raise ValueError("another format")
            entry = Entry(**record)
            if entry.bits is not None and not (
                len(entry.bits) == variables and set(entry.bits) <= {"0", "1"} and entry.facts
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
            with written_whole(path) as aside:
                aside.write_text(json.dumps({"format_version": FORMAT_VERSION, **asdict(entry)}))
        except OSError as error:
            raise OSError(
                f"cannot keep D-Wave's answers in {self.folder} ({error.strerror}); "
                "make room there, or choose another solver.journal="
            ) from error
