"""What a command is asked to do."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

OUTPUTS = Path("outputs")
# The section of a saved config that holds what a command line says beside its keys.
ORIGIN, ORIGIN_VERSION = "run", 1


@dataclass(frozen=True)
class Invocation:
    """One run of a command: the argument of `run` in that command's module."""

    file: str
    out: Path
    config: dict[str, Any]  # resolved
    choices: dict[str, str]  # the config chosen in each group
    parallel: bool = False  # other jobs may be writing to the same terminal
    out_given: bool = True  # false if `out` is a new folder that we named
    in_sweep: bool = False
    given: tuple[str, ...] = ()  # the keys that the command line set

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The files that the command names, under whichever key."""
        named = _texts([self.file, self.config])
        # Path.is_file would raise on a text longer than a file name may be.
        return tuple(map(Path, filter(os.path.isfile, map(os.path.expanduser, named))))

    def saved_config(self, command: str) -> dict[str, Any]:
        """The config with all else that it takes to run it again."""
        origin = {"format_version": ORIGIN_VERSION, "command": command, "input": self.file}
        origin |= {"case": self.choices.get("case"), "directory": str(Path.cwd())}
        return {**self.config, "out": str(self.out), ORIGIN: origin}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
