"""How every command finds the unfinished run that it goes on from."""

import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from qct_torch.config import load_config, names
from qct_torch.runs.invocation import OUTPUTS, Invocation
from qct_torch.store import Settings, differences, dotted

AFRESH = "Choose another out=, or overwrite=true to start afresh"


class Unfinished(NamedTuple):
    """A run as its command stored it.

    Attributes:
        values: Its settings as they were written, which `settings` has in today's terms.
        inputs: What tells its input from another.
        holds_work: Whether anything would be lost with it.
    """

    record: Mapping[str, Any]
    values: Mapping[str, Any]
    settings: Settings
    inputs: Any
    holds_work: bool = True


def resumed(
    job: Invocation,
    command: str,
    read: Callable[[Path], Unfinished | None],
    ask: Callable[[Invocation], Settings],
    inputs: Callable[[Invocation], Any],
    free: Collection[str] = (),
    takes_over: bool = True,
) -> tuple[Invocation, Unfinished | None]:
    """The job with the folder and settings of the run that it goes on from, and that run.

    Without `out=`, it looks for the run of the very same command.

    Args:
        read, ask, inputs: From a folder to its run; from a job to its settings, and to its inputs.
        free: Keys that a run may change in its `out=`.
        takes_over: Whether the run in `out=` supplies what the job leaves unsaid.
    """
    is_search = not (job.out_given or job.in_sweep)
    afresh, asked = job.config["overwrite"] and not job.config.get("resume"), ask(job)
    for out in sorted(OUTPUTS.glob(f"{command}-*"), reverse=True) if is_search else [job.out]:
        try:
            if (run := read(out)) is None:
                continue
            changed = asked.conflicts(run.settings, same_command=is_search or not takes_over)
            changed = [key for key in changed if is_search or key.partition(".")[0] not in free]
            going_on = _with_stored(replace(job, out=out), {} if afresh else run.settings.values)
            changed = changed or ["input files"] * (inputs(going_on) != run.inputs)
        except ValueError:
            if is_search or afresh:  # the options of a run on another input need not suit this one
                continue
            raise
        if not changed and afresh:
            return going_on, None
        if not changed:
            _tell(out, run, asked, ask(going_on), free)
            return going_on, run
        if run.holds_work and not (is_search or afresh):
            raise ValueError(
                f"{out} holds an unfinished run that differs in: {', '.join(changed)}. "
                f"Repeat its settings to finish it. {AFRESH}"
            )
    return job, None


def stamps(files: Iterable[Path], name: Callable[[Path], str] = lambda path: path.name) -> Any:
    """What tells files from others. Hashing a scan's content could take hours."""
    return [[name(path), path.stat().st_size, path.stat().st_mtime_ns] for path in files]


def _with_stored(job: Invocation, stored: Mapping[str, Any]) -> Invocation:
    """A solver keeps the options that decide no answer, such as its cap, as they are given now."""
    config = {key: stored.get(key, value) for key, value in job.config.items()}
    for group in {"method", "solver", "model"} & stored.keys():
        if (name := stored[group].get("name")) == job.config[group].get("name"):
            config[group] = job.config[group] | stored[group]
        elif name in names(group):
            config[group] = load_config(group, name) | stored[group]
    trainer = {key: stored.get(f"trainer.{key}", own) for key, own in config["trainer"].items()}
    choices = job.choices | {key: stored[key] for key in stored.keys() & {"case"}}
    return replace(job, config=config | {"trainer": trainer, "out": str(job.out)}, choices=choices)


def _tell(out: Path, run: Unfinished, asked: Settings, taken: Settings, free: Any) -> None:
    if kept := differences(taken.values, asked.values):
        print(f"{out} keeps its stored {', '.join(kept)}", file=sys.stderr)
    newer = dotted(taken.values).keys() - dotted(run.values).keys()
    if any(key.partition(".")[0] not in free for key in newer):
        print(
            f"{out} was begun by an earlier release. What is finished is kept, and the rest "
            "gets today's methods, so the two may differ. overwrite=true makes all of it anew.",
            file=sys.stderr,
        )
