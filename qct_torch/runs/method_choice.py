"""Choose several methods with their options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qct_torch import checks
from qct_torch.config import load_config, names, options
from qct_torch.methods.traits import methods_that, traits_of
from qct_torch.operators.projector import Projector
from qct_torch.priors.network import prior_of
from qct_torch.reconstruction.api import recorded
from qct_torch.runs.invocation import Invocation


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


def with_quicker_solver(job: Invocation, projector: Projector) -> Invocation:
    """Unless the command says anything of its solver, the one that suits the projector."""
    is_chosen = any(key.partition(".")[0] == "solver" for key in job.given)
    if is_chosen or projector.suits_annealer or job.config["solver"]["name"] != "anneal":
        return job
    return replace(job, config=job.config | {"solver": load_config("solver", "relax")})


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
    """Names, mappings and functions, in a list or by label, as mappings with a valid `name`."""
    if isinstance(listed, Mapping) and "name" not in listed:
        entries = entries_of(group, list(listed.values()))
        return [entry | {"label": label} for label, entry in zip(listed, entries, strict=True)]

    def entry(given: Any) -> dict[str, Any]:
        if callable(given):
            return load_config(group, given)
        own = dict(given) if isinstance(given, Mapping) else {"name": given}
        checks.one_of(group, own.get("name"), names(group))
        return own

    ready = methods_that(lambda traits: not traits.needs) if listed == "all" else ()
    return list(map(entry, as_list(listed, ready)))


def labelled_entry(entry: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Its `label`, or else its name and the options that it sets; and the entry without a label."""
    own = {key: value for key, value in entry.items() if key != "label"}
    shown = {} if "_target_" in own else recorded(options(own))
    label = " ".join([own["name"], *(f"{key}={value}" for key, value in shown.items())])
    return str(entry.get("label", label)), own
