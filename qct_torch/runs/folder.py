"""The folder that a run leaves: written whole, and never over an earlier result unasked."""

import json
import math
import platform
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from itertools import chain
from pathlib import Path
from typing import Any

import psutil
import tifffile
import torch
import yaml
from filelock import FileLock, Timeout

from qct_torch import __version__, checks
from qct_torch.files import make_writable_folder, remove_half_written, written_together
from qct_torch.runs.invocation import ORIGIN
from qct_torch.runs.warning_log import warnings_so_far

FORMAT_VERSION = 1
RECORD = "run.json"
CONFIG = "config.yaml"
LOG = "metrics.csv"
CASES = "unfinished-cases"
# What an interrupted qct reconstruct, qct train and qct compare go on from.
_UNFINISHED = ("unfinished/manifest.json", "last.ckpt", f"{CASES}/manifest.json")
_SMALL_FILES_BYTES = 2**19  # the figure, the log, the config and the record
_NAMING = ("command", "input")
_LIBRARIES = ("torch", "numpy", "numba", "astra-toolbox", "dimod", "torchmetrics", "hydra-core")


@dataclass(frozen=True)
class RunFolder:
    """A folder for some or all of the files in `names`, with the config and the record.

    Attributes:
        inputs: Files that are never replaced, even with `overwrite`.
    """

    path: Path
    names: tuple[str, ...]
    overwrite: bool
    inputs: tuple[Path, ...] = ()

    @contextmanager
    def claim(
        self, size: float = 0, largest_file: float = 0, goes_on_from: str = ""
    ) -> Iterator[None]:
        """Enclose a command's long work, once its input is checked. Every command does so.

        Args:
            size, largest_file: The bytes that its images will take on disk.
            goes_on_from: The name of the unfinished work that this command judges for itself.
        """
        self._refuse_replacing_input()
        with replace(self, overwrite=True).reserve(), exclusive(self.path):
            self.refuse_earlier_result()
            others = (name for name in _UNFINISHED if Path(name).parts[0] != goes_on_from)
            refuse_overwriting((self.path / name for name in others), self.overwrite)
            self.require_room(size, largest_file)
            yield

    def require_room(self, size: float, largest_file: float) -> None:
        size += _SMALL_FILES_BYTES
        if size > (free := shutil.disk_usage(self.path).free):
            raise OSError(
                f"The result needs {size / 1e6:,.1f} MB of disk space, and {self.path} has "
                f"{free / 1e6:,.1f} MB free. Make room, or choose another out="
            )
        if hasattr(psutil, "RLIMIT_FSIZE"):
            limit = psutil.Process().rlimit(psutil.RLIMIT_FSIZE)[0]
            if limit != psutil.RLIM_INFINITY and largest_file > limit:
                raise OSError(
                    f"The result needs a file of {largest_file:,.0f} bytes on disk, and the file "
                    f"size limit (ulimit -f) is {limit:,}. Raise it, or ask for a smaller result"
                )

    @contextmanager
    def reserve(self) -> Iterator[None]:
        """Make the folder, and see that it can be written to."""
        self.refuse_earlier_result()
        with removed_if_empty(self.path):
            try:
                make_writable_folder(self.path)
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
        logs: Path | None = None,
    ) -> None:
        """Write every file aside, then move them in. The record, last, marks a whole run.

        Args:
            logs: A folder whose files arrive with the rest.
        """
        files = filter(Path.is_file, logs.rglob("*") if logs else ())
        copies = {
            str(file.relative_to(logs or "")): partial(shutil.copyfile, file) for file in files
        }
        writers = {**copies, **writers}
        folder = replace(self, names=tuple(dict.fromkeys([*self.names, *writers])))
        versions = {"qct-torch": __version__, "python": platform.python_version()}
        for name in _LIBRARIES:
            with suppress(PackageNotFoundError):  # pip has no ASTRA for some platforms
                versions[name] = version(name)
        heard = list(dict.fromkeys([*warnings_so_far(), *record.get("warnings", ())]))
        origin = {key: value for key, value in config.get(ORIGIN, {}).items() if key in _NAMING}
        record = {"format_version": FORMAT_VERSION, **origin, **record}
        record |= {"warnings": heard, "versions": versions}
        written = [name for name in folder.names if name in writers]

        def make_room() -> None:
            folder._refuse_replacing_input()  # the names of the logs are known only now
            folder.refuse_earlier_result()
            # An earlier result's file that this one lacks would pass for part of it.
            for name in (RECORD, *(name for name in self.names if name not in written)):
                if not (path := self.path / name).is_dir() or path.is_symlink():
                    path.unlink(missing_ok=True)
                else:
                    shutil.rmtree(path)

        with written_together(self.path, (*written, CONFIG, RECORD), make_room) as aside:
            for name in written:
                writers[name](aside / name)
            (aside / CONFIG).write_text(yaml.safe_dump(dict(config), sort_keys=False))
            (aside / RECORD).write_text(json.dumps(_strict_json(record), indent=2) + "\n")

    def refuse_earlier_result(self) -> None:
        names = (*self.names, CONFIG, RECORD)
        refuse_overwriting((self.path / name for name in names), self.overwrite)

    def _refuse_replacing_input(self) -> None:
        for path in (self.path / name for name in (*self.names, CONFIG, RECORD)):
            if path.is_file() and any(i.exists() and path.samefile(i) for i in self.inputs):
                raise ValueError(
                    f"The result would replace its own input {path}; choose another out="
                )
            if path.is_dir() and (other := self._foreign_file(path)):
                raise ValueError(
                    f"The result would replace the folder {path}, which holds {other.name}; "
                    "choose another out="
                )

    def _foreign_file(self, folder: Path) -> Path | None:
        """An input in it, or anything that is no part of an image series or a Zarr group."""
        inside = (own for own in self.inputs if folder.resolve() in own.resolve().parents)
        ours = re.compile(rf"\..*|Thumbs\.db|{re.escape(folder.name)}_\d+\.tif")
        is_group = (folder / ".zgroup").exists()
        others = (own for own in folder.iterdir() if not (is_group or ours.fullmatch(own.name)))
        return next(chain(inside, others), None)


def command_of(folder: Path) -> str | None:
    """The command whose result the folder holds."""
    with suppress(OSError, ValueError, AttributeError):
        return json.loads((folder / RECORD).read_bytes()).get("command")
    return None


@contextmanager
def set_aside(folder: Path, paths: Iterable[Path]) -> Iterator[Callable[[], None]]:
    """Take earlier work out of the way, and yield what puts it back. After the block it is gone."""
    aside = folder / ".partial-replaced"  # so the next run clears it if this one is killed
    places = {path: aside / str(number) for number, path in enumerate(paths)}

    def put_back() -> None:
        for path, place in places.items():
            path.unlink(missing_ok=True)
            if place.exists():
                path.parent.mkdir(exist_ok=True)
                place.replace(path)

    for path in filter(Path.exists, places):
        aside.mkdir(exist_ok=True)
        path.replace(places[path])
    try:
        yield put_back
    finally:
        shutil.rmtree(aside, ignore_errors=True)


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
    stays = path.exists()  # even a killed run's lock outlasts a run that is refused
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
            stays = False
        finally:
            if not stays:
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
