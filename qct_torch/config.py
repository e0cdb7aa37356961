"""Read the Hydra groups in `conf/` from Python, so that each default stands in one place."""

import copy
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.resources import files
from typing import Any, cast

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from qct_torch.checks import one_of
from qct_torch.released import present_config

_NOT_OPTIONS = ("_target_", "name")


def names(group: str) -> list[str]:
    """The choices in a config group."""
    entries = (entry.name for entry in (files("qct_torch.conf") / group).iterdir())
    return sorted(entry.removesuffix(".yaml") for entry in entries if entry.endswith(".yaml"))


def load_config(group: str, choice: str | Mapping[str, Any], /, **overrides: Any) -> dict[str, Any]:
    """The config of one choice, with overrides.

    `choice` is a name, a mapping of `name` and options, or a whole config with a `_target_`.
    """
    if not isinstance(choice, Mapping):
        config = copy.deepcopy(_defaults(group, one_of(group, choice, names(group))))
    elif "_target_" in choice:
        config = present_config(_plain(choice))
    else:
        given = _plain(choice)
        choice = given.pop("name", None)
        return load_config(group, choice, **{**given, **overrides})
    for key in overrides:
        one_of(f"{config.get('name', choice)} option", key, options(config))
    return {**config, **overrides}


def options(config: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a config that are arguments of its target."""
    return {key: value for key, value in config.items() if key not in _NOT_OPTIONS}


def bind(config: Mapping[str, Any]) -> Callable[..., Any]:
    """The config's `_target_` with its options filled in.

    Hydra's `instantiate` would wrap a user's mistake in an exception of its own.
    """
    return partial(get_object(config["_target_"]), **options(config))


@cache
def _defaults(group: str, name: str) -> dict[str, Any]:
    text = (files("qct_torch.conf") / group / f"{name}.yaml").read_text(encoding="utf-8")
    own = _plain(cast(DictConfig, OmegaConf.create(text)))
    inherited: dict[str, Any] = {}
    for parent in own.pop("defaults", []):
        if parent != "_self_":
            inherited |= _defaults(group, parent)
    return inherited | own


def _plain(config: Mapping[Any, Any]) -> dict[str, Any]:
    if isinstance(config, DictConfig):
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    return dict(config)
