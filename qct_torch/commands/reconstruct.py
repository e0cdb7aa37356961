"""`qct reconstruct`: stream a measured scan's slices through a method, keeping each as it ends."""

import math
import sys
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qct_torch.checks import flag
from qct_torch.rounds.job import Step
from qct_torch.runs.billing import billed, planned
from qct_torch.runs.folder import RECORD, RunFolder, command_of, set_aside
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.processes import Team, team_for
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.resume import AFRESH
from qct_torch.runs.warning_log import logged_warnings
from qct_torch.volumes.forecast import assumptions, forecast, slice_bytes
from qct_torch.volumes.report import CALIBRATION, FIGURE, check_files, publish_volume
from qct_torch.volumes.runner import Runner
from qct_torch.volumes.settings import SLABS, asked_batch, open_volume
from qct_torch.volumes.slab_plan import Plan
from qct_torch.volumes.slice_store import FOLDER, SliceStore


def run(job: Invocation) -> None:
    began = time.perf_counter()
    config = job.config
    most, names = asked_batch(job), check_files(config)

    with team_for(job) as team, ExitStack() as held:
        job, work, identity = open_volume(job, held)
        source, opening_seconds = work.source, time.perf_counter() - began

        inputs = (*job.inputs, *source.files)

        def claim() -> tuple[Path, set[int]]:
            try:
                work.require_memory()
            except MemoryError:  # what was read tells what to reduce
                print(assumptions(work), file=sys.stderr)
                raise
            folder = RunFolder(job.out, names, config["overwrite"], inputs)
            advice = _how_to_resume(job, folder.path)
            missing = held.enter_context(_claimed(folder, identity, work, advice))
            print(assumptions(work), file=sys.stderr, flush=True)
            return folder.path, missing

        team.launch()
        work.device = team.device
        work.plan = _plan(work, job.out, identity, most, team)
        slabs = work.plan._asdict() if work.geometry.is_volume else None
        identity = identity | ({SLABS: slabs} if slabs else {})
        out, missing = team.first(claim)
        store = SliceStore(out, identity)
        team.each(partial(_check_joined, store, team))
        _finish_slices(work, store, missing, team, visible=not job.parallel)
        if team.rank > 0:
            return
        facts = {
            "timings": {"opening": opening_seconds, "elapsed": time.perf_counter() - began},
            "resumed_slices": work.slices - len(missing),
            "processes": team.size,
            "batch": work.plan.core,
            "slabs": slabs,
        }
        summary = publish_volume(job, RunFolder(out, names, True, inputs), store, work, facts)
        store.discard()
        print(summary)


def _plan(
    work: Runner, out: Path, identity: Mapping[str, Any], most: int | None, team: Team
) -> Plan:
    """The one that fits in every process. Slabs decide the slices, so a run keeps its own."""
    stored = team.first(lambda: identity.get(SLABS) if len(SliceStore(out, identity)) else None)
    if stored:
        return Plan(**stored)
    plans = team.each(partial(work.fitted_plan, most, team.size, team.count_on_machine()))
    cores, depths, binnings = zip(*plans, strict=True)
    return Plan(min(cores), min(depths), max(binnings))


def _check_joined(store: SliceStore, team: Team) -> None:
    if not store.is_resumable():
        raise ValueError(
            f"process {team.rank} does not find its run in {store.path.parent}. All processes "
            "need the same command line, and a file system that they share"
        )


def _finish_slices(
    work: Runner, store: SliceStore, missing: set[int], team: Team, visible: bool
) -> None:
    """Batches are cut at the same slices whatever is missing and however many processes run."""
    total = work.slices
    batches = [batch for batch in work.batches() if not missing.isdisjoint(batch)]
    done = total - len(missing)
    if done and team.rank == 0:
        print(f"Resuming {store.path.parent}: {done} of {total} slices are done", file=sys.stderr)
    turns = math.ceil(len(batches) / team.size)
    note = team.first(partial(forecast, work, turns))
    if note and team.rank == 0:
        print(note, file=sys.stderr)

    own, geometry = batches[team.rank :: team.size], work.largest_call()[0].geometry
    plan = planned(
        work.method, geometry.shape, len(own) if geometry.is_volume else sum(map(len, own))
    )
    with (
        ThreadPoolExecutor(1) as writer,
        billed(work.solver, plan, team.size),
        progress_bar("slices", visible and team.rank == 0) as update,
    ):

        def follow(step: Step) -> None:
            update(done, total, f"round {step.round}")

        def save(found: list[Any], heard: list[str]) -> None:
            for index, layers, record in found:
                store.save(index, layers, record | {"warnings": heard})

        def finish(turn: int) -> int:
            """A batch is written while the next one is reconstructed."""
            found, heard = [], []
            if turn < len(own):
                # Warnings stay with the slices, to outlast an interruption and reach process 0.
                with logged_warnings() as heard:
                    slices = work.reconstruct(own[turn], follow, *own[turn + 1 : turn + 2])
                    found = [each for each in slices if each[0] in missing]
            while writing:
                writing.pop().result()
            writing.append(writer.submit(save, found, heard))
            if turn == turns - 1:
                writing.pop().result()
            return len(found)

        writing: list[Future[None]] = []
        for turn in range(turns):
            done += sum(team.each(partial(finish, turn)))
            update(done, total, "")
        update(done, total, "")


def _how_to_resume(job: Invocation, out: Path) -> str:
    what = f"run this job alone with out={out}" if job.in_sweep else "repeat the command"
    return f"To go on, {what}{', without overwrite=true' if job.config['overwrite'] else ''}."


@contextmanager
def _claimed(
    folder: RunFolder, identity: dict[str, Any], work: Runner, how_to_resume: str
) -> Iterator[set[int]]:
    """Hold the folder with a store that is ready for this run, and yield the slices it lacks."""
    store, slices = SliceStore(folder.path, identity), work.slices
    afresh = flag("overwrite", folder.overwrite)
    with ExitStack() as held:
        held.enter_context(
            replace(folder, overwrite=afresh or _has_leave(store, folder)).claim(
                goes_on_from=FOLDER
            )
        )
        if not afresh and not store.is_resumable() and len(store.files()) > 1:
            raise ValueError(f"Another run has begun in {folder.path} meanwhile. {AFRESH}")
        is_new = afresh or not store.is_resumable()
        missing = {index for index in range(slices) if is_new or not store.has(index)}
        # The slices stay until the files are whole. Only a new run is asked for the largest of
        # those: one that has begun loses nothing by finishing its slices.
        size = (slices + len(missing)) * slice_bytes(work)
        folder.require_room(size, largest_file=4 * slices * math.prod(work.box.shape) * is_new)
        put_back = held.enter_context(set_aside(folder.path, store.files() if is_new else ()))
        try:
            if is_new:
                store.begin()
            yield missing
        except BaseException as error:
            kept = len(store)
            is_in_vain = is_new and kept < slices and _is_final(error) and not work.solver.is_paid
            if is_in_vain or not kept:
                store.discard()
                put_back()
            else:
                print(f"qct: {kept} of {slices} slices are kept. {how_to_resume}", file=sys.stderr)
            raise


def _has_leave(store: SliceStore, folder: RunFolder) -> bool:
    """Files beside a resumable store are that run's, or it had leave to replace them.

    That does not hold for a result that another command has put there since. A mere
    inspection is replaced.
    """
    command, record = command_of(folder.path), folder.path / RECORD
    if command == "inspect":
        present = {name for name in folder.names if (folder.path / name).exists()}
        return store.is_resumable() or present <= {FIGURE, CALIBRATION}
    return store.is_resumable() and (command == "reconstruct" or not store.is_older_than(record))


def _is_final(error: BaseException) -> bool:
    """Whether the input or a setting was refused, so that the same command can never finish."""
    may_pass = isinstance(error, MemoryError) or isinstance(error.__cause__, OSError)
    return isinstance(error, ValueError) and not may_pass
