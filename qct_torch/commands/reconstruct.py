"""`qct reconstruct`: stream a measured scan's slices through a method, keeping each as it ends."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qct_torch.checks import flag, whole
from qct_torch.methods.job import Step
from qct_torch.runs.billing import billed, planned
from qct_torch.runs.forecast import fitted_batch, forecast
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.output import RunFolder, exclusive
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.slice_log import check_log
from qct_torch.runs.slice_store import SliceStore
from qct_torch.runs.slicewise import Slicewise
from qct_torch.runs.stacks import file_names
from qct_torch.runs.team import Team
from qct_torch.runs.volume_report import FIGURE, publish_volume
from qct_torch.runs.volume_settings import open_volume


def run(job: Invocation) -> None:
    team = Team(job.config["trainer"])
    if job.in_sweep and team.repeats_command_line:
        raise ValueError(
            "A sweep's job cannot start processes of its own: set trainer.devices=1, "
            "and run the jobs in parallel with hydra/launcher=joblib"
        )
    try:
        _run(job, team)
    except (ValueError, OSError, MemoryError):
        # Lightning would answer a child's failure by killing the process that is reporting it.
        if team.speaks_for_machine or not team.shares_failure:
            raise
    finally:
        team.close()


def _run(job: Invocation, team: Team) -> None:
    began = time.perf_counter()
    config = job.config
    asked_batch = None if config["batch"] in (None, "auto") else whole("batch", config["batch"])
    names = (*file_names(config["format"]), FIGURE)
    check_log(config["trainer"]["loggers"])

    with ExitStack() as held:
        job, work, identity = open_volume(job, held)
        source, opening_seconds = work.source, time.perf_counter() - began

        def claim() -> tuple[Path, set[int]]:
            folder = RunFolder(job.out, names, config["overwrite"])
            _refuse_replacing_input(folder, work)
            advice = _how_to_resume(job, folder.path)
            store = held.enter_context(_claimed(folder, identity, len(source), advice))
            return folder.path, {index for index in range(len(source)) if not store.has(index)}

        team.launch()
        out, missing = team.first(claim)
        store = SliceStore(out, identity)
        team.each(partial(_check_joined, store, team))
        batch_size = asked_batch or fitted_batch(work, team)
        _finish_slices(work, store, missing, batch_size, team, visible=not job.parallel)
        if team.rank > 0:
            return
        facts = {
            "timings": {"opening": opening_seconds, "elapsed": time.perf_counter() - began},
            "resumed_slices": len(source) - len(missing),
            "processes": team.size,
            "batch": batch_size,
        }
        summary = publish_volume(job, RunFolder(out, names, overwrite=True), store, work, facts)
        store.discard()
    print(summary)


def _check_joined(store: SliceStore, team: Team) -> None:
    if not store.is_resumable():
        raise ValueError(
            f"process {team.rank} does not find its run in {store.path.parent}. All processes "
            "need the same command line, and a file system that they share"
        )


def _finish_slices(
    work: Slicewise,
    store: SliceStore,
    missing: set[int],
    batch_size: int,
    team: Team,
    visible: bool,
) -> None:
    """Batches are cut at the same slices whatever is missing and however many processes run."""
    total = len(work.source)
    starts = sorted({index - index % batch_size for index in missing})
    batches = [range(start, min(start + batch_size, total)) for start in starts]
    done = total - len(missing)
    if done and team.rank == 0:
        print(f"Resuming {store.path.parent}: {done} of {total} slices are done", file=sys.stderr)
    turns = math.ceil(len(batches) / team.size)
    note = team.first(partial(forecast, work, min(batch_size, total), turns, team.device))
    if note and team.rank == 0:
        print(note, file=sys.stderr)

    own_slices = sum(map(len, batches[team.rank :: team.size]))
    plan = planned(work.method, work.source.geometry.shape, own_slices)
    with (
        billed(work.solver, plan, team.size),
        progress_bar("slices", visible and team.rank == 0) as update,
    ):

        def follow(step: Step) -> None:
            update(done, total, f"round {step.round}")

        def finish(batch: range | None) -> int:
            if batch is None:
                return 0
            for index, layers, record in work.reconstruct(batch, team.device, follow):
                if index in missing:
                    store.save(index, layers, record)
            return len(missing.intersection(batch))

        for turn in range(0, len(batches), team.size):
            place = turn + team.rank
            done += sum(
                team.each(partial(finish, batches[place] if place < len(batches) else None))
            )
            update(done, total, "")
        update(done, total, "")


def _refuse_replacing_input(folder: RunFolder, work: Slicewise) -> None:
    for path in (folder.path / name for name in folder.names):
        if path.is_file() and any(map(path.samefile, work.source.files)):
            raise ValueError(f"The result would replace its own input {path}; choose another out=")


def _how_to_resume(job: Invocation, out: Path) -> str:
    what = f"run this job alone with out={out}" if job.in_sweep else "repeat the command"
    return f"To go on, {what}{', without overwrite=true' if job.config['overwrite'] else ''}."


@contextmanager
def _claimed(
    folder: RunFolder, identity: dict[str, Any], slices: int, how_to_resume: str
) -> Iterator[SliceStore]:
    """Hold the folder against other runs, with a store that is ready for this run's slices."""
    store = SliceStore(folder.path, identity)
    afresh = flag("overwrite", folder.overwrite)
    # Files beside a resumable store were moved in by that run, or it had leave to replace them.
    with (
        replace(folder, overwrite=afresh or store.is_resumable()).reserve(),
        exclusive(folder.path),
    ):
        if not afresh:
            store.refuse_other_run()
        if not (afresh or store.is_resumable()):
            folder.refuse_earlier_result()  # another run may have ended just before the lock
        try:
            if afresh or not store.is_resumable():
                store.begin()
            yield store
        except BaseException:
            if kept := len(store):
                print(f"qct: {kept} of {slices} slices are kept. {how_to_resume}", file=sys.stderr)
            else:
                store.discard()
            raise
