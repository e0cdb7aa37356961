"""The files that a result was made from, and whether they are still as they were read."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

# A file's size and time, a folder's checksum of names, or nothing for what is gone.
State = dict[str, list[int]]

_open_logs: list[State] = []
_DESCRIPTIONS = ("geometry.", "angle", "theta")


class Inputs:
    """Files as they are now. They are entered in every open `logged_inputs`."""

    def __init__(self, files: Iterable[Path]) -> None:
        self._state = {str(path.absolute()): _stamp(path) for path in files}
        kinds = Counter((Path(name).parent, Path(name).suffix) for name in self._state)
        for log in _open_logs:
            log |= self._state
            for (folder, suffix), count in kinds.items():
                pattern = folder / f"*{suffix * (count > 1)}"
                log[str(pattern)] = _stamp(pattern)

    def require_unchanged(self) -> None:
        if name := first_changed(self._state):
            raise ValueError(
                f"{name} has changed since the scan was opened, so the result would mix two "
                "inputs. Wait until it is written, and start afresh"
            )


@contextmanager
def logged_inputs() -> Iterator[State]:
    """Yield the state of all that is read meanwhile, and of the names that would join it."""
    _open_logs.append(log := State())
    try:
        yield log
    finally:
        _open_logs.pop()


def first_changed(state: Mapping[str, list[int]]) -> str | None:
    return next((name for name, stamp in state.items() if _stamp(Path(name)) != stamp), None)


def _stamp(path: Path) -> list[int]:
    """`*` stands for the files that describe a scan, and `*.tif` also for the numbered frames."""
    try:
        if path.stem != "*":
            return [(found := path.stat()).st_size, found.st_mtime_ns]
        names = [
            own.name
            for own in sorted(path.parent.iterdir())
            if own.name.lower().startswith(_DESCRIPTIONS)
            or (path.suffix and own.suffix == path.suffix and any(map(str.isdigit, own.stem)))
        ]
        return [zlib.crc32("/".join(names).encode(errors="replace"))]
    except OSError:
        return []
