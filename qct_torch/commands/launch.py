"""Compose a command's config with Hydra, and run it once or as a sweep."""

import atexit
import difflib
import gc
import os
import re
import secrets
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import yaml
from hydra import initialize_config_module
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString, RangeSweep
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qct_torch.commands.variants import CONFIGS, MODULES, variant_of
from qct_torch.config import own_folders, usual_solver
from qct_torch.inputs import logged_inputs
from qct_torch.runs.invocation import OUTPUTS, Invocation
from qct_torch.runs.warning_log import logged_warnings

# Their values are taken as plain paths, since Hydra's grammar rejects many paths.
PATH_KEYS = ("out", "angles", "vectors", "geometry", "flats", "darks", "prior", "truth")
# A run writes its own config and reports on the terminal, so Hydra need do neither.
_QUIET = ("hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null")
_MOST_JOBS = 100_000
_SHARING = ("reconstruct", "compare_folder", "train")  # their work, among processes


def launch(command: str, file: str, overrides: Sequence[str], sweep: bool) -> None:
    """Run qct_torch.commands.<command> with conf/<command>.yaml."""
    paths, overrides = _split_paths(overrides)
    variant = variant_of(command, file, overrides)
    given = tuple(item.partition("=")[0].lstrip("+") for item in overrides)
    out = Path(paths.get("out") or _new_folder(command))
    with _hydra(command) as hydra:
        mode = RunMode.MULTIRUN if sweep else RunMode.RUN
        name = CONFIGS.get(variant, variant)
        overrides = _checked(hydra, name, overrides, mode)
        config = hydra.compose_config(name, overrides, mode)
        if not sweep:
            choices = dict(config.hydra.runtime.choices)
            settings = _resolved(config, paths, out)
            job = Invocation(file, out, settings, choices, out_given="out" in paths, given=given)
            _run(command, variant, job)
            return

        if "${" in str(out):
            raise ValueError("Hydra cannot sweep into a path that contains ${; choose another out=")
        folder = QuotedString(str(out), Quote.single).with_quotes()
        overrides = [*_QUIET, "hydra.mode=MULTIRUN", f"hydra.sweep.dir={folder}", *overrides]
        inputs = Invocation(file, out, paths, {}).inputs
        task = partial(_run_in_sweep, command, variant, file, paths, given)
        with _claimed_for_sweep(out, inputs):
            batches = hydra.multirun(name, task, overrides)
            jobs = [Path(job.return_value) for batch in batches or () for job in batch]
            if jobs:  # another sweeper may return nothing
                import_module("qct_torch.commands.sweeps").publish_table(out, jobs)


def describe(command: str, overrides: Sequence[str], file: str = "") -> str:
    """Return the config that these overrides give, as YAML."""
    paths, overrides = _split_paths(overrides)
    variant = variant_of(command, file, overrides)
    command = CONFIGS.get(variant, variant)
    out = Path(paths.get("out") or _new_folder(command))
    with _hydra(command) as hydra:
        overrides = _checked(hydra, command, overrides, RunMode.RUN)
        config = hydra.compose_config(command, overrides, RunMode.RUN)
        return yaml.safe_dump(_resolved(config, paths, out), sort_keys=False)


def _run(command: str, variant: str, job: Invocation) -> None:
    module = _import_for_good(f"qct_torch.commands.{(name := MODULES.get(variant, variant))}")
    if name not in (*_SHARING, "inspect"):  # which would wait for Lightning in vain
        import_module("qct_torch.runs.cluster").require_one_task(command)
    # Afresh, so that each job of a sweep hears what an earlier one was told.
    with warnings.catch_warnings(), logged_warnings():
        module.run(job)


def _import_for_good(name: str) -> ModuleType:
    """Libraries make a million lasting objects, which the collector would search over and over."""
    if "torch" in sys.modules or not gc.isenabled():  # inside someone else's program
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _run_in_sweep(
    command: str,
    variant: str,
    file: str,
    paths: dict[str, str],
    given: tuple[str, ...],
    config: DictConfig,
) -> str:
    sweeps = _import_for_good("qct_torch.commands.sweeps")
    state = cast(DictConfig, HydraConfig.get())
    out = Path(state.runtime.output_dir)
    choices = dict(state.runtime.choices)
    shown = [item for item in state.overrides.task if item.partition("=")[0] not in paths]
    print(f"#{state.job.num}: {' '.join(shown)}", flush=True)
    parallel = choices["hydra/launcher"] != "basic"
    settings = _resolved(config, paths, out)
    job = Invocation(file, out, settings, choices, parallel, "out" in paths, True, given)
    asked = sweeps.identity(command, job, shown)
    if settings["overwrite"] is False and sweeps.is_finished(out, asked):
        print(f"{out} is finished, and is skipped", flush=True)
    else:
        with logged_inputs() as read:
            _run(command, variant, job)
        sweeps.mark_finished(out, asked, read)
    return str(out)


@contextmanager
def _claimed_for_sweep(out: Path, inputs: tuple[Path, ...]) -> Iterator[None]:
    """Hydra lays out a sweep's folder before any job can refuse its input, which is then undone."""
    from qct_torch.runs.folder import RunFolder, set_aside

    def work_done() -> dict[Path, int]:
        files = (path for path in out.glob("[0-9]*/**/*") if path.is_file())
        return {path: path.stat().st_mtime_ns for path in files}

    overview = out / "multirun.yaml"
    # Its results are its jobs', and each job claims a folder of its own.
    with RunFolder(
        out, (overview.name, "sweep.csv", "sweep_summary.csv", "sweep.png"), True, inputs
    ).claim():
        earlier_entries, earlier_work = set(out.iterdir()), work_done()
        with set_aside(out, [overview]) as put_back:
            try:
                yield
            except BaseException:
                if work_done().items() <= earlier_work.items():
                    put_back()
                for folder in set(out.glob("[0-9]*")) - earlier_entries:
                    with suppress(OSError):
                        folder.rmdir()
                raise


def _new_folder(command: str) -> Path:
    return OUTPUTS / f"{command}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"


def _split_paths(overrides: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Take the paths out of the overrides. Their keys stay, to be checked like any other."""
    paths: dict[str, str] = {}
    others = []
    for item in overrides:
        key, _, value = item.partition("=")
        if key not in PATH_KEYS:
            others.append(item)
            continue
        paths.pop(key, None)
        text = re.sub(r"""^(['"])(.*)\1$""", r"\2", value)  # quoted for Hydra out of habit
        if not text:
            raise ValueError(f"{key}= needs a path")
        if value == "null" or (key != "out" and _is_literal(value)):
            others.append(item)
        else:
            paths[key] = os.path.expanduser(text)  # noqa: PTH111 - Path's raises on "~name"
            others.append(f"{key}=null")
    return paths, others


def _is_literal(value: str) -> bool:
    """An input can also be given in place, as a list, a mapping or one level."""
    pattern = r"\[.*\]|\{.*\}|-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
    return bool(re.fullmatch(pattern, value)) and not os.path.lexists(value)


@contextmanager
def _hydra(command: str) -> Iterator[Any]:
    """Yield Hydra itself: @hydra.main reads sys.argv, prints tracebacks and makes folders."""
    try:
        with initialize_config_module("qct_torch.conf", job_name=command, version_base="1.3"):
            hydra: Any = GlobalHydra.instance().hydra
            search_path = hydra.config_loader.get_search_path()
            for folder in own_folders():
                search_path.prepend("user", f"file://{folder}", SearchPathQuery("schema"))
            hydra.config_loader.repository.initialize_sources(search_path)
            yield hydra
    except OverrideParseException as error:
        raise ValueError(f"cannot understand {error.override}: {error}") from error
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path")[0].strip()
        message = message.replace(":\n\t", ": ").replace("\n\t", ", ")  # the available options
        if re.search(r"Could not find 'hydra/launcher/(joblib|submitit_\w+)'", message):
            message += "\nThat launcher comes with the extra: pip install 'qct-torch[cluster]'"
        elif re.search(r"Could not find '(method|solver|model)/", message):
            message += "\nFor one of your own, name its folder with --config-dir"
        raise ValueError(message or str(error.__cause__)) from error


def _checked(hydra: Any, command: str, overrides: list[str], mode: RunMode) -> list[str]:
    """Refuse keys that the config lacks: Hydra would offer to add a misspelt one.

    A section that is empty in the config takes any key, and the command checks those itself.
    """
    if command != "solvers":  # which takes a list of them
        overrides = [*_suited_solver(overrides), *overrides]
    keys = [item.partition("=")[0] for item in overrides]
    groups = list(_groups(hydra.config_loader.repository))
    for key, item in zip(keys, overrides, strict=True):
        if mode == RunMode.RUN and re.fullmatch(r"[^=]*=[\w.:+-]+(,[\w.:+-]+)+", item):
            raise ValueError(
                f"{item} lists several values; add -m to sweep over {key}, "
                "or put a list in brackets"
            )
        if mode == RunMode.MULTIRUN and _range_length(item) > _MOST_JOBS:
            raise ValueError(f"{item} asks for more than {_MOST_JOBS:,} jobs")
    selections = [item for key, item in zip(keys, overrides, strict=True) if key in groups]
    plain: Any = OmegaConf.to_container(_settings(hydra.compose_config(command, selections, mode)))
    known = [*_dotted_keys(plain), *groups]
    open_sections = tuple(f"{name}." for name, value in plain.items() if value == {})
    checked = []
    for item in overrides:
        key = item.partition("=")[0].lstrip("+")
        if key.startswith(open_sections) or (key not in known and _is_lightnings(key, plain)):
            checked.append(f"++{item.lstrip('+')}")
            continue
        # A swept group is not chosen yet. Its keys are checked with each job.
        section = re.split(r"[./]", key)[0]
        if key not in known and section != "hydra" and (section in plain or section not in groups):
            raise ValueError(_unknown_option(key, known))
        checked.append(item)
    return checked


def _range_length(override: str) -> float:
    sweep = OverridesParser.create().parse_override(override).value()
    if not isinstance(sweep, RangeSweep) or not sweep.step:
        return 0
    return ((sweep.stop or 0) - (sweep.start or 0)) / sweep.step


def _is_lightnings(key: str, settings: Any) -> bool:
    section, _, name = key.partition(".")
    if section != "trainer" or section not in settings:
        return False
    return name.partition(".")[0] in import_module("qct_torch.learning.options").trainer_keys()


def _groups(repository: Any, parent: str = "") -> Iterator[str]:
    """Hydra's own listing copies every config for each folder, which takes a while."""
    for name in repository.get_group_options(parent, ObjectType.GROUP):
        group = f"{parent}/{name}".lstrip("/")
        if repository.get_group_options(group, ObjectType.CONFIG):
            yield group
        yield from _groups(repository, group)


def _suited_solver(overrides: list[str]) -> list[str]:
    """As in Python, a GPU or another library's projector makes solver=relax the default."""
    given = {key: value.strip("'\"") for key, _, value in (i.partition("=") for i in overrides)}
    accelerator = given.get("trainer.accelerator", "cpu")
    on_cpu = accelerator == "cpu"
    if accelerator == "auto":
        on_cpu = not import_module("torch").cuda.is_available()
    solver = usual_solver(on_cpu, given.get("backend", "auto"))
    return [] if solver == "anneal" or "solver" in given else [f"solver={solver}"]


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


def _resolved(config: DictConfig, paths: dict[str, str], out: Path) -> dict[str, Any]:
    settings = OmegaConf.to_container(_settings(config), resolve=True, throw_on_missing=True)
    return {**cast(dict[str, Any], settings), **paths, "out": str(out)}
