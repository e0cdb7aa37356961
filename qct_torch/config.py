"""Read the Hydra groups in `conf/` from Python, so that each default stands in one place."""

import copy
import os
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial, reduce
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from qct_torch.checks import one_of
from qct_torch.released import present_config

# Folders laid out like conf/, parted as in PATH, that hold a user's own choices.
PATH_VARIABLE = "QCT_CONFIG_PATH"
_NOT_OPTIONS = ("_target_", "name")
_CALLED = "qct_torch.methods.functions.called"


def own_folders() -> list[Path]:
    listed = filter(None, os.environ.get(PATH_VARIABLE, "").split(os.pathsep))
    folders = [Path(folder).expanduser().absolute() for folder in listed]
    for folder in folders:
        if not folder.is_dir():
            raise ValueError(f"{folder}, from --config-dir or {PATH_VARIABLE}, is not a folder")
    return folders


def names(group: str) -> list[str]:
    """The choices in a config group."""
    return sorted(_files(group))


def load_config(group: str, choice: Any, /, **overrides: Any) -> dict[str, Any]:
    """The config of one choice, with overrides.

    `choice` is a name, a mapping of `name` and options, or a whole config with a `_target_`.
    A method may also be a function or module of (y, A).
    """
    if group == "method" and callable(choice) and not isinstance(choice, type):
        config = {"_target_": _CALLED, "name": name_of(choice), "function": choice}
    elif not isinstance(choice, Mapping):
        config = _defaults(group, choice)
    elif "_target_" in choice:
        config = present_config(_plain(choice))
    else:
        given = _plain(choice)
        choice = given.pop("name", None)
        return load_config(group, choice, **{**given, **overrides})
    for key in overrides:
        one_of(f"{config.get('name', choice)} option", key, options(config))
    return {**config, **overrides}


def name_of(function: Any) -> str:
    """Of a function, or of a module's class."""
    return getattr(function, "__name__", type(function).__name__)


def options(config: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a config that are arguments of its target."""
    return {key: value for key, value in config.items() if key not in _NOT_OPTIONS}


def bind(config: Mapping[str, Any]) -> Callable[..., Any]:
    """The config's `_target_` with its options filled in.

    Hydra's `instantiate` would wrap a user's mistake in an exception of its own.
    """
    return partial(get_object(config["_target_"]), **options(config))


def usual_solver(on_cpu: bool, backend: str) -> str:
    """The annealer runs on the CPU, on our own kernels' columns."""
    return "anneal" if on_cpu and backend in ("auto", "native", "matrix") else "relax"


def warn_of_idle(when: str, group: str, name: str, given: Mapping[str, Any]) -> None:
    """Warn of the `given` options that differ from a choice's defaults."""
    usual = _defaults(group, name)
    warn_idle([key for key, value in given.items() if value != usual.get(key)], when)


def warn_idle(keys: list[str], when: str, category: type[Warning] = UserWarning) -> None:
    if keys:
        verb = "has" if len(keys) == 1 else "have"
        warnings.warn(f"{', '.join(keys)} {verb} no effect {when}.", category, stacklevel=3)


def _files(group: str) -> dict[str, Any]:
    """Ours come first, as in Hydra's search path."""
    folders = (root / group for root in (*own_folders()[::-1], files("qct_torch.conf")))
    entries = (entry for folder in folders if folder.is_dir() for entry in folder.iterdir())
    return {entry.name[:-5]: entry for entry in entries if entry.name.endswith(".yaml")}


@cache
def _parsed(text: str) -> dict[str, Any]:
    return _plain(cast(DictConfig, OmegaConf.create(text)))


def _defaults(group: str, name: str) -> dict[str, Any]:
    known = _files(group)
    text = known[one_of(group, name, sorted(known))].read_text(encoding="utf-8")
    own = copy.deepcopy(_parsed(text))
    parents = (_defaults(group, parent) for parent in own.pop("defaults", []) if parent != "_self_")
    return reduce(_merged, [*parents, own])


def _merged(base: Any, own: Any) -> Any:
    """Section by section, as Hydra merges."""
    if not (isinstance(base, dict) and isinstance(own, dict)):
        return own
    return base | {key: _merged(base.get(key), value) for key, value in own.items()}


def _plain(config: Mapping[Any, Any]) -> dict[str, Any]:
    if isinstance(config, DictConfig):
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    return dict(config)
