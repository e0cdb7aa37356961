"""Keep work on disk in versioned records, and tell whether a command may go on from it."""

import json
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from qct_torch.files import written_whole
from qct_torch.released import present_config

_RECORD = "record"
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)
_GROUPS, _NAMING = ("method", "solver"), ("name", "_target_")


class UnreadableRecord(ValueError):
    """A file that is damaged, or in a format newer than ours."""


def save_record(
    path: Path, version: int, record: Mapping[str, Any], arrays: Mapping[str, Any] | None = None
) -> None:
    """Write a .json file, or a .npz file that holds arrays beside the JSON."""
    content = json.dumps({"format_version": version, **record}).encode()
    with written_whole(path) as aside:
        if path.suffix == ".npz":
            named: dict[str, Any] = {**(arrays or {}), _RECORD: content}
            np.savez(aside, **named)
        else:
            aside.write_bytes(content)


def load_record(path: Path, newest: int) -> dict[str, Any]:
    """What `save_record` wrote, with its `format_version`, which is at most `newest`."""
    with _reading(path):
        is_archive = path.suffix == ".npz"
        content = load_arrays(path, _RECORD)[_RECORD].tobytes() if is_archive else path.read_bytes()
        record = {"format_version": 1, **json.loads(content)}  # the first slices carried none
        if record["format_version"] not in range(1, newest + 1):
            raise ValueError("another format")
    return record


def load_arrays(path: Path, *names: str) -> dict[str, np.ndarray]:
    """The named arrays of a .npz record, or all. Each is tested against its checksum."""
    with _reading(path), path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return {name: arrays[name] for name in names or arrays if names or name != _RECORD}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise UnreadableRecord(f"{path} is damaged, or comes from a later qct-torch") from error


@dataclass(frozen=True)
class Settings:
    """What decides a piece of work, and how much of that was asked for.

    Attributes:
        values: By key, with a section such as `method` as a mapping.
        given: What the user asked for, by dotted key. The rest were the defaults of the day.
    """

    values: dict[str, Any]
    given: dict[str, Any]

    @classmethod
    def asked(cls, values: Mapping[str, Any], keys: Collection[str]) -> "Settings":
        """With these dotted keys given. To name a method or a solver is not to give its options."""
        values = json.loads(json.dumps(values))
        starts = [f"{key}." for key in keys if key not in _GROUPS]
        starts += [f"{key}.{part}." for key in _GROUPS if key in keys for part in _NAMING]
        flat = dotted(values)
        return cls(values, {key: flat[key] for key in flat if f"{key}.".startswith(tuple(starts))})

    @classmethod
    def stored(
        cls, kind: str, values: Mapping[str, Any], given: Any, released: Mapping[str, Any]
    ) -> "Settings":
        """The settings that the command `kind` stored, in today's terms.

        Release 0.1.0 kept no `given`: there it is what differs from the defaults in `released`.
        """
        values = present_config(values, kind)
        if given is not None:
            return cls(values, present_config(given))
        flat, usual = dotted(values), dict(released)
        chosen = [key for key in _GROUPS if flat.get(f"{key}.name") != released.get(key)]
        for key in _GROUPS:
            usual[key] = released_defaults()[key].get(flat.get(f"{key}.name"))
        return cls.asked(values, [*chosen, *differences(values, present_config(usual, kind))])

    def conflicts(self, stored: "Settings", same_command: bool) -> list[str]:
        """The keys that keep a command with these settings from taking over the stored ones.

        What it gives must agree. The same command must also give what the first one gave.
        """
        ours, theirs = dotted(self.values), dotted(stored.values)
        # A solver may cost money, so it is never taken over unnamed.
        repeated = [key for key in stored.given if same_command or key == "solver.name"]
        return [
            key
            for key in dict.fromkeys([*self.given, *repeated])
            if ours.get(key) not in (theirs.get(key), stored.given.get(key, theirs.get(key)))
        ]


def dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        is_section = isinstance(value, Mapping) and value
        flat |= dotted(value, f"{prefix}{key}.") if is_section else {f"{prefix}{key}": value}
    return flat


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The dotted keys whose values differ."""
    first, second = dotted(first), dotted(second)
    return [key for key in first | second if first.get(key) != second.get(key)]


@cache
def released_defaults() -> dict[str, Any]:
    """The configs of release 0.1.0, by group and name."""
    return yaml.safe_load((files("qct_torch.conf") / "released.yaml").read_text(encoding="utf-8"))


def released_case(values: Mapping[str, Any]) -> str:
    """Release 0.1.0 kept the keys of its case, but not the name."""
    cases = released_defaults()["case"]
    return str(min(cases, key=lambda name: len(differences(values, cases[name]))))
