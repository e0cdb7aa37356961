"""Write files whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_ASIDE = ".partial-"


@contextmanager
def written_together(
    folder: Path, names: Sequence[str], before_moving: Callable[[], None] = lambda: None
) -> Iterator[Path]:
    """Yield a folder to write `names` in. If all are written and synced, they move in, in order."""
    with tempfile.TemporaryDirectory(prefix=_ASIDE, dir=folder) as temporary:
        aside = Path(temporary)
        for name in names:
            (aside / name).parent.mkdir(parents=True, exist_ok=True)
        yield aside
        for name in names:
            for path in filter(Path.is_file, (aside / name, *(aside / name).rglob("*"))):
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        before_moving()
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if (aside / name).is_dir() and (folder / name).is_dir():  # no rename replaces a folder
                (folder / name).replace(aside / f"{_ASIDE}{name}")
            (aside / name).replace(folder / name)
            _sync_folder((folder / name).parent)


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield a path to write to. If the block succeeds, that file is synced and replaces `path`."""
    with written_together(path.parent, [path.name]) as aside:
        yield aside / path.name


def make_writable_folder(folder: Path) -> None:
    """Raise OSError before long work if nothing could be written there after it."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def remove_half_written(folder: Path) -> None:
    """Remove what killed writers left."""
    for path in folder.glob(f"{_ASIDE}*"):
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            path.unlink()


def _sync_folder(path: Path) -> None:
    """A new name must outlast a power cut too. Not every system can sync a folder."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
