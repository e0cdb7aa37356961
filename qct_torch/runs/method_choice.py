"""Choose several methods with their options."""

from collections.abc import Mapping, Sequence
from typing import Any

from qct_torch import checks
from qct_torch.config import load_config, names
from qct_torch.methods.traits import methods_that, traits_of
from qct_torch.priors.network import prior_of


def as_list(value: Any, everything: Sequence[str]) -> list[Any]:
    """Read a key that takes a list, one entry or "all"."""
    if value == "all":
        return list(everything)
    return value if isinstance(value, list) else [value]


def chosen_method(config: Mapping[str, Any]) -> dict[str, Any]:
    """A command's method, with the top-level `materials` and `prior` passed on to it."""
    method = config["method"]
    given = {key: config[key] for key in ("materials", "prior") if config[key] is not None}
    takes = traits_of(method).takes
    if refused := [key for key in given if key not in takes]:
        able = methods_that(lambda traits: set(refused) <= set(traits.takes))
        raise ValueError(
            f"{' and '.join(refused)} can only go with method={' or '.join(able)}. "
            f"The options of method={method['name']} are written method.KEY=VALUE"
        )
    method = load_config("method", method, **given)
    # Read once: a bad file fails before the long work, and a volume cannot mix two priors.
    return {**method, "prior": prior_of(method)} if "prior" in takes else method


def check_options(
    options: Any, running: Sequence[str], group: str = "method"
) -> dict[str, dict[str, Any]]:
    """Check the names in a command's `options`, which maps methods or solvers to their options."""
    if not isinstance(options, dict) or not all(isinstance(o, dict) for o in options.values()):
        raise ValueError(f"write a {group}'s option as options.{group.upper()}.KEY=VALUE")
    for name, own in options.items():
        load_config(group, checks.one_of(group, name, names(group)), **own)
        if name not in running:
            raise ValueError(f"options.{name} is set, but the {group}s are {', '.join(running)}")
    return options


def entries_of(group: str, listed: Any) -> list[dict[str, Any]]:
    """A list of names and mappings, as mappings with a valid `name`."""
    entries = [e if isinstance(e, dict) else {"name": e} for e in as_list(listed, names(group))]
    for entry in entries:
        checks.one_of(group, entry.get("name"), names(group))
    return entries
