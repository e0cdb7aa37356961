"""The finished slices of an unfinished volume, each in a file that appears whole or not at all."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.files import remove_half_written
from qct_torch.store import UnreadableRecord, load_arrays, load_record, save_record
from qct_torch.volumes.writers import Layers

FOLDER = "unfinished"
_MANIFEST = "manifest.json"
_VERSION = 2  # 1 lacks "given"


def read_manifest(out: Path) -> dict[str, Any]:
    """What the unfinished run in `out` was begun with. Empty if that cannot be read."""
    try:
        return load_record(out / FOLDER / _MANIFEST, _VERSION)
    except (OSError, UnreadableRecord):
        return {}


class SliceStore:
    """The slices kept under `out`.

    Args:
        identity: All that decides a slice's values, as JSON-ready values by name.
    """

    def __init__(self, out: Path, identity: Mapping[str, Any]) -> None:
        self.path = out / FOLDER
        text = json.dumps({"format_version": _VERSION, **identity}, sort_keys=True)
        self._manifest = json.loads(text)
        self._fingerprint = hashlib.sha256(text.encode()).hexdigest()[:16]

    def is_resumable(self) -> bool:
        """Whether a run with this input and these settings was begun here."""
        return read_manifest(self.path.parent) == self._manifest

    def begin(self) -> None:
        self.discard()
        self.path.mkdir(exist_ok=True)
        save_record(self.path / _MANIFEST, _VERSION, self._manifest)

    def files(self) -> list[Path]:
        """Those of any run."""
        return [*self.path.glob(_MANIFEST), *self.path.glob("slice-*.npz")]

    def is_older_than(self, path: Path) -> bool:
        return path.exists() and (self.path / _MANIFEST).stat().st_mtime < path.stat().st_mtime

    def discard(self) -> None:
        """Remove the store's own files. The folder may hold a user's too."""
        remove_half_written(self.path)
        for path in self.files():
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def __len__(self) -> int:
        return sum(1 for _ in self.path.glob(f"slice-*-{self._fingerprint}.npz"))

    def has(self, index: int) -> bool:
        """Whether the slice is there and passes its checksums."""
        try:
            return bool(self.layers(index) and self.record(index))
        except (FileNotFoundError, UnreadableRecord):
            return False

    def save(self, index: int, layers: Layers, record: Mapping[str, Any]) -> None:
        save_record(self._file(index), _VERSION, record, layers)

    def layers(self, index: int) -> Layers:
        return load_arrays(self._file(index))

    def read(self, index: int, name: str) -> np.ndarray:
        return load_arrays(self._file(index), name)[name]

    def record(self, index: int) -> dict[str, Any]:
        return load_record(self._file(index), _VERSION)

    def _file(self, index: int) -> Path:
        # With the fingerprint in the name, a process that outlives its run cannot spoil the next.
        return self.path / f"slice-{index:06d}-{self._fingerprint}.npz"
