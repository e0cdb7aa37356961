"""Write a file whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield a path to write to. If the block succeeds, that file is synced and replaces `path`."""
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as temporary:
        aside = Path(temporary, path.name)
        yield aside
        with aside.open("rb+") as file:
            os.fsync(file.fileno())
        aside.replace(path)
