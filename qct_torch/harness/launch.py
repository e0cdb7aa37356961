"""Compose a command's config with Hydra, and run it once or as a sweep."""

import difflib
import os
import re
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

OUTPUTS = Path("outputs")
# A run writes its own config and reports on the terminal, so Hydra need do neither.
_QUIET = ("hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null")


@dataclass(frozen=True)
class Job:
    """One run of a command: the argument of `run` in that command's module."""

    file: str
    out: Path
    config: dict[str, Any]  # resolved
    choices: dict[str, str]  # the config chosen in each group
    parallel: bool = False  # other jobs may be writing to the same terminal
    out_given: bool = True  # false if `out` is a new folder that we named


def launch(command: str, file: str, overrides: Sequence[str], sweep: bool) -> None:
    """Run qct_torch.harness.<command> with conf/<command>.yaml."""
    given, overrides = _split_out(overrides)
    out = given or _new_folder(command)
    with _hydra(command) as hydra:
        mode = RunMode.MULTIRUN if sweep else RunMode.RUN
        overrides = _checked(hydra, command, overrides, mode)
        config = hydra.compose_config(command, overrides, mode)
        if not sweep:
            choices = dict(config.hydra.runtime.choices)
            _run(command, Job(file, out, _resolved(config, out), choices, out_given=bool(given)))
            return

        from qct_torch.harness.output import RECORD, refuse_overwriting

        refuse_overwriting(out.glob(f"*/{RECORD}"), config.overwrite)
        if "${" in str(out):
            raise ValueError("Hydra cannot sweep into a path that contains ${; choose another out=")
        folder = QuotedString(str(out), Quote.single).with_quotes()
        hydra.multirun(
            config_name=command,
            task_function=partial(_run_in_sweep, command, file, bool(given)),
            overrides=[*_QUIET, "hydra.mode=MULTIRUN", f"hydra.sweep.dir={folder}", *overrides],
        )


def describe(command: str, overrides: Sequence[str]) -> str:
    """Return the config that these overrides give, as YAML."""
    given, overrides = _split_out(overrides)
    out = given or _new_folder(command)
    with _hydra(command) as hydra:
        overrides = _checked(hydra, command, overrides, RunMode.RUN)
        config = hydra.compose_config(command, overrides, RunMode.RUN)
        return yaml.safe_dump(_resolved(config, out), sort_keys=False)


def _run(command: str, job: Job) -> None:
    import_module(f"qct_torch.harness.{command}").run(job)


def _run_in_sweep(command: str, file: str, out_given: bool, config: DictConfig) -> None:
    state = cast(DictConfig, HydraConfig.get())
    out = Path(state.runtime.output_dir)
    choices = dict(state.runtime.choices)
    print(f"#{state.job.num}: {' '.join(state.overrides.task)}", flush=True)
    parallel = choices["hydra/launcher"] != "basic"
    _run(command, Job(file, out, _resolved(config, out), choices, parallel, out_given))


def _new_folder(command: str) -> Path:
    return OUTPUTS / f"{command}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"


def _split_out(overrides: Sequence[str]) -> tuple[Path | None, list[str]]:
    """Take out= from the overrides as a plain path, since Hydra's grammar rejects many paths."""
    others = [item for item in overrides if not item.startswith("out=")]
    given = [item.removeprefix("out=") for item in overrides if item.startswith("out=")]
    if not given or given[-1] == "null":
        return None, others
    text = re.sub(r"""^(['"])(.*)\1$""", r"\2", given[-1])  # quoted for Hydra out of habit
    if not text:
        raise ValueError("out= needs a folder")
    return Path(os.path.expanduser(text)), others  # noqa: PTH111 - Path's raises on "~name"


@contextmanager
def _hydra(command: str) -> Iterator[Any]:
    """Yield Hydra itself: @hydra.main reads sys.argv, prints tracebacks and makes folders."""
    try:
        with initialize_config_module("qct_torch.conf", job_name=command, version_base="1.3"):
            yield GlobalHydra.instance().hydra
    except OverrideParseException as error:
        raise ValueError(f"cannot understand {error.override}: {error}") from error
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path")[0].strip()
        raise ValueError(message or str(error.__cause__)) from error


def _checked(hydra: Any, command: str, overrides: list[str], mode: RunMode) -> list[str]:
    """Refuse keys that the config lacks: Hydra would offer to add a misspelt one.

    A section that is empty in the config takes any key, and the command checks those itself.
    """
    keys = [item.partition("=")[0] for item in overrides]
    groups = hydra.list_all_config_groups()
    for key, item in zip(keys, overrides, strict=True):
        if mode == RunMode.RUN and re.fullmatch(r"[^=]*=[\w.+-]+(,[\w.+-]+)+", item):
            raise ValueError(
                f"{item} lists several values; add -m to sweep over {key}, "
                "or put a list in brackets"
            )
    selections = [item for key, item in zip(keys, overrides, strict=True) if key in groups]
    plain: Any = OmegaConf.to_container(_settings(hydra.compose_config(command, selections, mode)))
    known = [*_dotted_keys(plain), *groups]
    open_sections = tuple(f"{name}." for name, value in plain.items() if value == {})
    checked = []
    for item in overrides:
        key = item.partition("=")[0].lstrip("+")
        if key.startswith(open_sections):
            checked.append(f"++{item.lstrip('+')}")
            continue
        # A swept group is not chosen yet. Its keys are checked with each job.
        section = re.split(r"[./]", key)[0]
        if key not in known and section != "hydra" and (section in plain or section not in groups):
            raise ValueError(_unknown_option(key, known))
        checked.append(item)
    return checked


def _unknown_option(key: str, known: list[str]) -> str:
    known = [name for name in dict.fromkeys(known) if not name.startswith("hydra")]
    section = key.rpartition(".")[0]
    section = section if section in known else ""
    valid = [name for name in known if name.rpartition(".")[0] == section]
    near = [name for name in known if name.endswith(f".{key}")]
    near = near or difflib.get_close_matches(key, known, n=1)
    hint = f" Did you mean {near[0]}?" if near else ""
    return f"unknown option {key}.{hint}\nValid options: {', '.join(valid or [section])}"


def _dotted_keys(settings: Any, prefix: str = "") -> Iterator[str]:
    for key, value in settings.items():
        if key != "_target_":
            yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _dotted_keys(value, f"{prefix}{key}.")


def _settings(config: DictConfig) -> DictConfig:
    return OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])


def _resolved(config: DictConfig, out: Path) -> dict[str, Any]:
    settings = OmegaConf.to_container(_settings(config), resolve=True, throw_on_missing=True)
    return {**cast(dict[str, Any], settings), "out": str(out)}
