"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

# Seconds between a log's lines. The pause doubles, so that a day's run stays readable.
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0


@contextmanager
def progress_bar(label: str, visible: bool = True) -> Iterator[Callable[[int, int, str], None]]:
    """Yield `update(done, total, note)`. The bar pulses until the first call."""
    console = Console(stderr=True)
    if visible and not console.is_interactive:
        log = _Log(label)
        yield log.update
        log.write()
        return
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=console,
        disable=not visible,
        redirect_stdout=False,
    ) as progress:
        task = progress.add_task(label, total=None, note="starting")
        yield lambda done, total, note: progress.update(
            task, completed=done, total=total, note=note
        )


class _Log:
    def __init__(self, label: str) -> None:
        self.label, self.pause = label, _FIRST_PAUSE
        self.began = self.due = time.monotonic()
        self.latest = self.written = ""

    def update(self, done: int, total: int, note: str) -> None:
        self.latest = f"{self.label} {done}/{total} {note}".rstrip()
        if (now := time.monotonic()) >= self.due:
            self.write()
            self.due, self.pause = now + self.pause, min(2 * self.pause, _LONGEST_PAUSE)

    def write(self) -> None:
        if self.latest != self.written:
            elapsed = timedelta(seconds=round(time.monotonic() - self.began))
            print(f"[{elapsed}] {self.latest}", file=sys.stderr, flush=True)
            self.written = self.latest
