"""Finished cases on disk, so that no experiment and no later run repeats one."""

import hashlib
import json
import os
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qct_torch import __version__

FORMAT_VERSION = 1
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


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
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise OSError(
                f"cannot keep cases in {self.folder} ({error.strerror}); choose another store="
            ) from error

    def path(self, settings: Mapping[str, Any]) -> Path:
        text = json.dumps([FORMAT_VERSION, __version__, settings], sort_keys=True)
        return self.folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.npz"

    def load(self, settings: Mapping[str, Any]) -> Outcome | None:
        path = self.path(settings)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                record = json.loads(arrays["record"].tobytes())
                if (record["format_version"], record["settings"]) != (FORMAT_VERSION, settings):
                    raise ValueError("the record of another case")
                image = torch.from_numpy(arrays["image"])
                start = torch.from_numpy(arrays["start"]) if "start" in arrays else None
            return Outcome(image, start, record["scores"], record["history"], record["seconds"])
        except _DAMAGE:
            warnings.warn(f"{path} is damaged, so its case runs again", stacklevel=2)
            return None

    def save(self, settings: Mapping[str, Any], outcome: Outcome) -> None:
        record = {
            "format_version": FORMAT_VERSION,
            "settings": settings,
            "scores": outcome.scores,
            "history": outcome.history,
            "seconds": outcome.seconds,
        }
        arrays: dict[str, Any] = {
            "record": np.frombuffer(json.dumps(record).encode(), np.uint8),
            "image": outcome.image.numpy(force=True),
        }
        if outcome.start is not None:
            arrays["start"] = outcome.start.numpy(force=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.folder) as temporary:
            aside = Path(temporary, "case.npz")
            with aside.open("wb") as file:
                np.savez_compressed(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            aside.replace(self.path(settings))
