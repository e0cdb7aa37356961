"""The folder that a run leaves: written whole, and never over an earlier result unasked."""

import json
import math
import platform
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tifffile
import torch
import yaml
from filelock import FileLock, Timeout

from qct_torch import __version__, checks
from qct_torch.files import remove_half_written, written_together

FORMAT_VERSION = 1
RECORD = "run.json"
CONFIG = "config.yaml"
_LIBRARIES = ("torch", "numpy", "numba", "astra-toolbox", "dimod", "torchmetrics", "hydra-core")


@dataclass(frozen=True)
class RunFolder:
    """A folder for some or all of the files in `names`, with the config and the record."""

    path: Path
    names: tuple[str, ...]
    overwrite: bool

    @contextmanager
    def reserve(self) -> Iterator[None]:
        """Enclose the long work, so that a folder which cannot take its result fails first."""
        self.refuse_earlier_result()
        with removed_if_empty(self.path):
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=self.path).close()
            except OSError as error:
                raise OSError(
                    f"cannot use {self.path} as a folder ({error.strerror}); choose another out="
                ) from error
            yield

    def publish(
        self,
        writers: Mapping[str, Callable[[Path], object]],
        config: Mapping[str, Any],
        record: Mapping[str, Any],
    ) -> None:
        """Write every file aside, then move them in. The record, last, marks a whole run."""
        versions = {"qct-torch": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in _LIBRARIES}
        record = {"format_version": FORMAT_VERSION, **record, "versions": versions}
        written = [name for name in self.names if name in writers]

        def make_room() -> None:
            self.refuse_earlier_result()  # another run may have finished meanwhile
            # An earlier result's file that this one lacks would pass for part of it.
            for name in (RECORD, *(name for name in self.names if name not in written)):
                (self.path / name).unlink(missing_ok=True)

        with written_together(self.path, (*written, CONFIG, RECORD), make_room) as aside:
            for name in written:
                writers[name](aside / name)
            (aside / CONFIG).write_text(yaml.safe_dump(dict(config), sort_keys=False))
            (aside / RECORD).write_text(json.dumps(_strict_json(record), indent=2) + "\n")

    def refuse_earlier_result(self) -> None:
        names = (*self.names, CONFIG, RECORD)
        refuse_overwriting((self.path / name for name in names), self.overwrite)


@contextmanager
def removed_if_empty(folder: Path) -> Iterator[None]:
    """Remove the folder and those of its parents that the block makes, if it leaves them empty."""
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield
    finally:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system drops the lock if this process is killed."""
    path = folder / ".lock"
    try:
        lock = FileLock(path).acquire(blocking=False)
    except Timeout:
        raise OSError(
            f"another run is writing to {folder}; wait for it, or choose another out="
        ) from None
    with lock:
        try:
            remove_half_written(folder)
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def refuse_overwriting(paths: Iterable[Path], overwrite: bool) -> None:
    """Raise if one of `paths` exists, unless the user asked to overwrite it."""
    if checks.flag("overwrite", overwrite):
        return
    for path in paths:
        if path.exists():
            raise FileExistsError(f"{path} already exists; choose another out=, or overwrite=true")


def write_tiff(image: torch.Tensor, path: Path) -> None:
    tifffile.imwrite(path, image.float().numpy(force=True), photometric="minisblack")


def _strict_json(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
