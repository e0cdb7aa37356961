"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar(label: str, visible: bool = True) -> Iterator[Callable[[int, int, str], None]]:
    """Yield `update(done, total, note)`. The bar pulses until the first call."""
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        disable=not visible,
        redirect_stdout=False,
    ) as progress:
        task = progress.add_task(label, total=None, note="starting")
        yield lambda done, total, note: progress.update(
            task, completed=done, total=total, note=note
        )
