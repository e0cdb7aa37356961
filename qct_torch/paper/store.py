"""Finished cases on disk, so that no experiment and no later run repeats one."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from qct_torch import __version__
from qct_torch.files import make_writable_folder
from qct_torch.store import (
    Settings,
    UnreadableRecord,
    differences,
    load_arrays,
    load_record,
    released_defaults,
    save_record,
)

FORMAT_VERSION = 2  # 1 lacks "given"
_FACTS = ("scores", "history", "seconds")


@dataclass(frozen=True)
class Outcome:
    """What the experiments need from one reconstruction."""

    image: torch.Tensor
    start: torch.Tensor | None
    scores: dict[str, float]
    history: list[dict[str, Any]]
    seconds: float


@dataclass(frozen=True)
class Store:
    """One .npz file a case, named by the hash of its settings: arrays, and a JSON record."""

    folder: Path

    def create(self) -> None:
        try:
            make_writable_folder(self.folder)
        except OSError as error:
            raise OSError(
                f"cannot keep cases in {self.folder} ({error.strerror}); choose another store="
            ) from error

    def path(self, settings: Mapping[str, Any]) -> Path:
        text = json.dumps(settings, sort_keys=True)
        return self.folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.npz"

    def find(self, asked: Settings) -> tuple[Path, dict[str, Any]]:
        """A case's file and settings: its own, or those that it had under earlier defaults."""
        if not (path := self.path(asked.values)).exists():
            for earlier, stored in self._earlier:
                if stored.values["seed"] == asked.values["seed"] and not asked.conflicts(
                    stored, same_command=True
                ):
                    if kept := ", ".join(differences(stored.values, asked.values)):
                        warnings.warn(
                            f"Cases in {self.folder} are reused with their stored {kept}; "
                            "choose another store= to run them with today's defaults",
                            stacklevel=1,
                        )
                    return earlier, stored.values
        return path, asked.values

    def load(self, settings: Mapping[str, Any], path: Path | None = None) -> Outcome | None:
        if not (path := path or self.path(settings)).exists():
            return None
        with suppress(UnreadableRecord, KeyError):
            record = load_record(path, FORMAT_VERSION)
            arrays = {name: torch.from_numpy(array) for name, array in load_arrays(path).items()}
            if _stored(record).values == settings:
                return Outcome(
                    arrays["image"], arrays.get("start"), *(record[key] for key in _FACTS)
                )
        warnings.warn(f"{path} is damaged, so its case runs again", stacklevel=2)
        return None

    def save(
        self, settings: Mapping[str, Any], outcome: Outcome, given: Mapping[str, Any] | None = None
    ) -> None:
        record = {"version": __version__, "settings": settings, "given": given or {}}
        record |= {key: getattr(outcome, key) for key in _FACTS}
        images = {"image": outcome.image, "start": outcome.start}
        arrays = {
            key: image.numpy(force=True) for key, image in images.items() if image is not None
        }
        save_record(self.path(settings), FORMAT_VERSION, record, arrays)

    @cached_property
    def _earlier(self) -> list[tuple[Path, Settings]]:
        cases = []
        for path in sorted(self.folder.glob("*.npz")):
            with suppress(UnreadableRecord, KeyError):
                cases.append((path, _stored(load_record(path, FORMAT_VERSION))))
        return cases


def _stored(record: Mapping[str, Any]) -> Settings:
    defaults = released_defaults()
    released = {"scan": defaults["case"]["paper"], "trainer": defaults["trainer"]["default"]}
    return Settings.stored("reproduce", record["settings"], record.get("given"), released)
