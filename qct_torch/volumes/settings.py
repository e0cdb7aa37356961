"""The settings of a volume run: those of the unfinished run that it goes on from, or its own."""

import json
import zlib
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from qct_torch import __version__
from qct_torch.checks import flag, whole
from qct_torch.config import load_config
from qct_torch.operators.projector import Projector
from qct_torch.priors.network import BUILTIN, BUILTIN_KINDS, prior_file
from qct_torch.reconstruction.api import recorded
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.method_choice import chosen_method, with_quicker_solver
from qct_torch.runs.resume import AFRESH, Unfinished, resumed, stamps
from qct_torch.runs.simulated_scan import recorded_kernel
from qct_torch.scans import open_scan
from qct_torch.solvers.dwave.paid import deciding
from qct_torch.store import Settings, released_defaults
from qct_torch.volumes.orbit_runner import runner_for
from qct_torch.volumes.runner import Runner
from qct_torch.volumes.slice_store import FOLDER, read_manifest

SLABS = "slabs"
_FILES = "input files"
_NOT_SETTINGS = ("format_version", "version", "given", _FILES, SLABS)
_TRAINER_KEYS = ("precision", "max_steps", "max_time")


def open_volume(job: Invocation, held: ExitStack) -> tuple[Invocation, Runner, dict[str, Any]]:
    """The job with the folder and config that it is to run with, its runner and its manifest."""
    flag("overwrite", job.config["overwrite"])
    kernel, sources = recorded_kernel(job.file) or "strip", {}

    def runner(job: Invocation) -> Runner:
        """Opening a scan can take long, so it is done once for the same options."""
        if (key := json.dumps(options := _scan_options(job), sort_keys=True)) not in sources:
            sources[key] = held.enter_context(open_scan(job.file, **options))
        return runner_for(sources[key], job.config["kernel"] or kernel, job.config)

    ask, read = partial(_asked, kernel), partial(_stored, kernel)
    job, run = resumed(job, "reconstruct", read, ask, lambda job: _stamps(runner(job)))
    work = runner(job)
    if not run and (quicker := with_quicker_solver(job, work.projector)) is not job:
        job, work = quicker, runner(quicker)
    asked = ask(job)
    new = {"version": __version__, _FILES: _stamps(work), "given": asked.given, **asked.values}
    return job, work, dict(run.record) if run else new


def new_volume(job: Invocation, held: ExitStack) -> tuple[Invocation, Runner]:
    """The job as it would run if nothing were unfinished, and its runner."""
    source = held.enter_context(open_scan(job.file, **_scan_options(job)))
    kernel = job.config["kernel"] or recorded_kernel(job.file) or "strip"
    job = with_quicker_solver(job, Projector(source.geometry, kernel, job.config["backend"]))
    return job, runner_for(source, kernel, job.config)


def asked_batch(job: Invocation) -> int | None:
    return None if (batch := job.config["batch"]) in (None, "auto") else whole("batch", batch)


def _scan_options(job: Invocation) -> dict[str, Any]:
    return {key: job.config[key] for key in load_config("scan", "default")}


def _asked(kernel: str, job: Invocation) -> Settings:
    """All that decides the slices' values, but for the input."""
    config = job.config
    values = {
        **{key: config[key] for key in (*load_config("scan", "default"), "backend", "seed")},
        **{key: config[key] for key in ("extend", "volume", "region")},
        "kernel": config["kernel"] or kernel,
        "method": recorded(chosen_method(config)),
        "solver": deciding(config["solver"]),
        **{f"trainer.{key}": config["trainer"][key] for key in _TRAINER_KEYS},
    }
    passed_on = [f"method.{key}" for key in ("materials", "prior") if key in job.given]
    return Settings.asked(values, [*job.given, *passed_on])


def _stored(kernel: str, out: Path) -> Unfinished | None:
    holds_work = any((out / FOLDER).glob("slice-*.npz"))
    if not (manifest := read_manifest(out)):
        if holds_work:
            raise ValueError(f"{out / FOLDER} has no manifest that this version can read. {AFRESH}")
        return None
    released = released_defaults()["reconstruct"] | {"kernel": kernel}
    values = {key: value for key, value in manifest.items() if key not in _NOT_SETTINGS}
    settings = Settings.stored("reconstruct", values, manifest.get("given"), released)
    return Unfinished(manifest, values, settings, manifest.get(_FILES), holds_work)


def _stamps(work: Runner) -> list[list[Any]]:
    prior = recorded(work.method).get("prior")
    own = [Path(prior)] if isinstance(prior, str) and prior != BUILTIN else []
    found = stamps([*work.source.files, *own])
    if prior == BUILTIN:  # each installation dates its weights anew
        weights = (prior_file(prior, kind).read_bytes() for kind in BUILTIN_KINDS)
        found.append([BUILTIN, *map(zlib.crc32, weights)])
    return found
