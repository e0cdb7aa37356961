"""What a command is asked to do."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

OUTPUTS = Path("outputs")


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

    def earlier_folders(self, command: str) -> list[Path]:
        """Where a run that this one could finish may be, the newest first."""
        if self.out_given or self.in_sweep:
            return [self.out]
        return sorted(OUTPUTS.glob(f"{command}-*"), reverse=True)
