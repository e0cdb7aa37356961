"""Turn a saved config.yaml back into a command line.

It can then do no more than a command line: it chooses methods by name, and imports no `_target_`.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.types import Quote, QuotedString

from qct_torch.commands.launch import PATH_KEYS, describe
from qct_torch.commands.variants import CONFIGS
from qct_torch.config import load_config
from qct_torch.released import present_config
from qct_torch.runs.invocation import ORIGIN, ORIGIN_VERSION
from qct_torch.store import released_case

# Leave to replace a folder was given once, for that folder.
_NOT_REPEATED = ("out", "overwrite", "resume", ORIGIN)
_NAMED_GROUPS = ("method", "solver", "model")


def replayed(command: str, path: Path, overrides: Sequence[str]) -> tuple[str, list[str]]:
    """The saved run's input, if it is known, and its settings with `overrides` on top."""
    command = CONFIGS.get(command, command)
    saved = present_config(_read(path), command)
    origin = _origin(path, saved)
    if origin.get("command", command) != command:
        raise ValueError(f"{path} was saved by qct {origin['command']}; give it to that command")
    choices = {key: _mapping(saved[key]).get("name") for key in _NAMED_GROUPS if key in saved}
    if "auto" in saved:
        choices["case"] = origin.get("case") or released_case(saved)
    given = {key.lstrip("+"): value for key, _, value in (i.partition("=") for i in overrides)}
    dropped = set(_NOT_REPEATED)
    for group, name in choices.items():
        if given.get(group, name) != name:  # its options belong to the other choice
            dropped |= set(load_config(group, str(name))) if group == "case" else {group}
    chosen = [f"{group}={name}" for group, name in choices.items() if name]
    name = "compare_scan" if command == "compare" and "angles" in saved else command
    usual = dict(_entries(yaml.safe_load(describe(name, chosen))))
    repeated = [item for item in chosen if item.partition("=")[0] not in given]
    for key, value in _entries({key: saved[key] for key in saved if key not in dropped}):
        if key in given or (key in usual and usual[key] == value):
            continue
        value = _with_paths_located(key.rpartition(".")[2], value, origin)
        is_plain_path = key in PATH_KEYS and isinstance(value, str)
        repeated.append(f"{key}={value if is_plain_path else _written(value)}")
    file = origin.get("input")
    return _located(file, origin) if isinstance(file, str) else "", [*repeated, *overrides]


def _with_paths_located(key: str, value: Any, origin: Mapping[str, Any]) -> Any:
    if isinstance(value, list):  # such as methods, whose entries may name files
        return [_with_paths_located("", item, origin) for item in value]
    if isinstance(value, dict):
        return {own: _with_paths_located(own, item, origin) for own, item in value.items()}
    is_path = key in (*PATH_KEYS, "checkpoint") and isinstance(value, str)
    return _located(value, origin) if is_path else value


def _read(path: Path) -> dict[str, Any]:
    try:
        saved = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not YAML: {error}") from error
    if "seed" not in _mapping(saved):
        raise ValueError(
            f"{path} is not the config.yaml of a run. A geometry file goes beside the scan, "
            "as geometry=FILE"
        )
    for key in _keys(saved):
        if key == "hydra" or not re.fullmatch(r"[\w-]+", key):
            raise ValueError(
                f"{path} has the key {key!r}, which no run saves. Settings that can import code, "
                "such as Hydra's own, are taken from the command line alone"
            )
    return saved


def _keys(value: Any) -> Iterator[str]:
    yield from map(str, _mapping(value))
    for item in value if isinstance(value, list) else _mapping(value).values():
        yield from _keys(item)


def _origin(path: Path, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Release 0.1.0 kept the command and the input in run.json alone."""
    if origin := _mapping(saved.get(ORIGIN)):
        if origin.get("format_version") != ORIGIN_VERSION:
            raise ValueError(f"{path} comes from a later qct-torch")
        return origin
    with suppress(OSError, ValueError):
        origin = _mapping(json.loads(path.with_name("run.json").read_bytes()))
    folder, out = path.absolute().parent.parts, Path(str(saved.get("out"))).parts
    if folder[len(folder) - len(out) :] == out:  # which shows where the command was typed
        return {**origin, "directory": Path(*folder[: len(folder) - len(out)])}
    return origin


def _located(name: str, origin: Mapping[str, Any]) -> str:
    """A relative path starts where the run did, unless the file has moved since."""
    there = Path(str(origin.get("directory", ""))) / name
    is_there = there.exists() or ("*" in there.name and any(there.parent.glob(there.name)))
    return str(there) if is_there and there.absolute() != Path(name).absolute() else name


def _entries(config: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if not isinstance(value, dict) or key in PATH_KEYS:
            yield str(key), value
        else:
            inner = (name for name in value if name not in ("name", "_target_"))
            yield from ((f"{key}.{name}", value[name]) for name in inner)


def _written(value: Any) -> str:
    """In Hydra's grammar, with text as text."""
    if isinstance(value, dict):
        pairs = (f"{key}:{_written(value[key])}" for key in value if key != "_target_")
        return f"{{{','.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    if value is None or isinstance(value, int | float):
        return "null" if value is None else str(value).lower()
    with suppress(ValueError):  # PyYAML takes 1e5 for text
        return str(float(value)) if "e" in str(value).lower() else _quoted(value)
    return _quoted(value)


def _quoted(value: Any) -> str:
    return QuotedString(str(value).replace("${", r"\${"), Quote.single).with_quotes()


def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, dict) else {}
