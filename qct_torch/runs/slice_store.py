"""The finished slices of an unfinished volume, each in a file that appears whole or not at all."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.runs.stacks import Layers

FOLDER = "unfinished"
_MANIFEST = "manifest.json"
_MANIFEST_VERSION = 1
_RECORD = "record"
_CURE = "Choose another out=, or overwrite=true to start afresh"


class SliceStore:
    """The slices kept under `out`.

    Args:
        identity: All that decides a slice's values, as JSON-ready values by name.
    """

    def __init__(self, out: Path, identity: Mapping[str, Any]) -> None:
        self.path = out / FOLDER
        self._text = json.dumps({"format_version": _MANIFEST_VERSION, **identity}, sort_keys=True)
        self._fingerprint = hashlib.sha256(self._text.encode()).hexdigest()[:16]

    def is_resumable(self) -> bool:
        """Whether a run with this input and these settings was begun here."""
        return self._manifest() == json.loads(self._text)

    def refuse_other_run(self) -> None:
        if self.is_resumable() or not any(self.path.glob("slice-*.npz")):
            return
        ours, theirs = json.loads(self._text), self._manifest()
        if theirs.get("format_version") != _MANIFEST_VERSION:
            raise ValueError(f"{self.path} has no manifest that this version can read. {_CURE}")
        changed = ", ".join(key for key in ours | theirs if ours.get(key) != theirs.get(key))
        raise ValueError(
            f"{self.path.parent} holds an unfinished run that differs in: {changed}. "
            f"Repeat the settings in {self.path / _MANIFEST} to finish it. {_CURE}"
        )

    def begin(self) -> None:
        self.discard()
        self.path.mkdir(exist_ok=True)
        _write_whole(self.path / _MANIFEST, self._text.encode())

    def discard(self) -> None:
        """Remove the store's own files. The folder may hold a user's too."""
        for pattern in (_MANIFEST, "slice-*.npz", ".partial-*"):
            for path in self.path.glob(pattern):
                path.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def __len__(self) -> int:
        return sum(1 for _ in self.path.glob(f"slice-*-{self._fingerprint}.npz"))

    def has(self, index: int) -> bool:
        """Whether the slice is there and passes its checksums."""
        try:
            with zipfile.ZipFile(self._file(index)) as archive:
                return archive.testzip() is None
        except (FileNotFoundError, EOFError, zipfile.BadZipFile):
            return False

    def save(self, index: int, layers: Layers, record: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()
        arrays: dict[str, Any] = {**layers, _RECORD: json.dumps(record).encode()}
        np.savez(buffer, **arrays)
        _write_whole(self._file(index), buffer.getvalue())

    def layers(self, index: int) -> Layers:
        with np.load(self._file(index)) as arrays:
            return {name: arrays[name] for name in arrays if name != _RECORD}

    def read(self, index: int, name: str) -> np.ndarray:
        with np.load(self._file(index)) as arrays:
            return arrays[name]

    def record(self, index: int) -> dict[str, Any]:
        return json.loads(self.read(index, _RECORD).item())

    def _file(self, index: int) -> Path:
        # With the fingerprint in the name, a process that outlives its run cannot spoil the next.
        return self.path / f"slice-{index:06d}-{self._fingerprint}.npz"

    def _manifest(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / _MANIFEST).read_bytes()))
        except (OSError, TypeError, ValueError):
            return {}


def _write_whole(path: Path, content: bytes) -> None:
    aside = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        with aside.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)
    # The new name must outlast a power cut too. Not every system can sync a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
