"""The settings of a volume run: those of the unfinished run that it goes on from, or its own."""

import json
import sys
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from qct_torch import __version__
from qct_torch.checks import flag
from qct_torch.config import load_config, names
from qct_torch.methods.api import recorded
from qct_torch.priors.network import BUILTIN, BUILTIN_KINDS, prior_file
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.methods import chosen_method
from qct_torch.runs.simulated_scan import recorded_kernel
from qct_torch.runs.slabwise import work_for
from qct_torch.runs.slice_store import SliceStore, read_manifest
from qct_torch.runs.slicewise import Slicewise
from qct_torch.scans import ScanSource, open_scan
from qct_torch.solvers.dwave.paid import deciding
from qct_torch.store import Settings, differences, note_earlier_release, released_defaults

SLABS = "slabs"
_FILES = "input files"
_NOT_SETTINGS = ("format_version", "version", "given", _FILES, SLABS)
_TRAINER_KEYS = ("precision", "max_steps", "max_time")


def open_volume(job: Invocation, held: ExitStack) -> tuple[Invocation, Slicewise, dict[str, Any]]:
    """The job with the folder and config that it is to run with, its work and its manifest."""
    usual_kernel = recorded_kernel(job.file) or "strip"
    asked = _asked(job, job.config["kernel"] or usual_kernel)
    open_work = _opener(job.file, held)
    is_search = not (job.out_given or job.in_sweep)
    afresh = flag("overwrite", job.config["overwrite"])
    for out in job.earlier_folders("reconstruct"):
        if not (manifest := read_manifest(out)):
            continue
        stored = _stored(manifest, usual_kernel)
        if not (changed := asked.conflicts(stored, same_command=is_search)):
            config = job.config if afresh else _with_stored(job.config, stored.values)
            try:
                work = open_work(config, config["kernel"] or usual_kernel)
            except ValueError:
                if is_search:  # the options of a run on another scan need not suit this one
                    continue
                raise
            if _stamps(work) == manifest.get(_FILES):
                job = replace(job, out=out)
                if afresh:
                    break
                if kept := differences(stored.values, asked.values):
                    print(f"{out} keeps its stored {', '.join(kept)}", file=sys.stderr)
                note_earlier_release(out, manifest, stored.values)
                return replace(job, config=config), work, manifest
            changed = [_FILES]
        if not (is_search or afresh):
            SliceStore(out, manifest).refuse_other_run(changed)
    work = open_work(job.config, asked.values["kernel"])
    values = {**asked.values, "backend": work.projector.backend}
    return (
        job,
        work,
        {"version": __version__, _FILES: _stamps(work), "given": asked.given, **values},
    )


def _asked(job: Invocation, kernel: str) -> Settings:
    """All that decides the slices' values, but for the input."""
    config = job.config
    values = {
        **{key: config[key] for key in (*load_config("scan", "default"), "backend", "seed")},
        **{key: config[key] for key in ("extend", "volume")},
        "kernel": kernel,
        "method": recorded(chosen_method(config)),
        "solver": deciding(config["solver"]),
        **{f"trainer.{key}": config["trainer"][key] for key in _TRAINER_KEYS},
    }
    passed_on = [f"method.{key}" for key in ("materials", "prior") if key in job.given]
    return Settings.asked(values, [*job.given, *passed_on])


def _stored(manifest: Mapping[str, Any], usual_kernel: str) -> Settings:
    released = released_defaults()["reconstruct"] | {"kernel": usual_kernel}
    values = {key: value for key, value in manifest.items() if key not in _NOT_SETTINGS}
    return Settings.stored("reconstruct", values, manifest.get("given"), released)


def _with_stored(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """A solver keeps the options that decide no answer, such as its cap, as they are given now."""
    merged = {key: stored.get(key, value) for key, value in config.items()}
    for group in ("method", "solver"):
        name = stored[group].get("name")
        if name == config[group].get("name"):
            merged[group] = config[group] | stored[group]
        elif name in names(group):
            merged[group] = load_config(group, name) | stored[group]
    limits = {key: stored[f"trainer.{key}"] for key in _TRAINER_KEYS}
    return merged | {"trainer": config["trainer"] | limits}


def _opener(file: str, held: ExitStack) -> Callable[[Mapping[str, Any], str], Slicewise]:
    """Opening a scan can take long, so it is done once for the same options."""
    sources: dict[str, ScanSource] = {}

    def open_work(config: Mapping[str, Any], kernel: str) -> Slicewise:
        options = {key: config[key] for key in load_config("scan", "default")}
        if (key := json.dumps(options, sort_keys=True)) not in sources:
            sources[key] = held.enter_context(open_scan(file, **options))
        return work_for(sources[key], kernel, config)

    return open_work


def _stamps(work: Slicewise) -> list[list[Any]]:
    """What tells the input files from others. Hashing a scan's content could take hours."""
    prior = recorded(work.method).get("prior")
    is_file = isinstance(prior, str) and prior != BUILTIN
    files: list[Any] = [*work.source.files, *[prior] * is_file]
    statuses = ((path.name, path.stat()) for path in map(Path, files))
    stamps = [[name, status.st_size, status.st_mtime_ns] for name, status in statuses]
    if prior == BUILTIN:  # each installation dates its weights anew
        stamps.append(
            [BUILTIN, *(zlib.crc32(prior_file(prior, kind).read_bytes()) for kind in BUILTIN_KINDS)]
        )
    return stamps
