"""`qct compare FOLDER`: every method on every image, keeping each result as it ends."""

import shutil
import sys
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qct_torch.commands.compare import contest_of, methods_of, rehearse_all
from qct_torch.commands.simulate import planned_for, require_methods, simulate_case
from qct_torch.comparing.summary import FILES, Comparison
from qct_torch.config import load_config
from qct_torch.data import Case
from qct_torch.data.images import is_image, read_image
from qct_torch.runs.billing import billed
from qct_torch.runs.figures import save_figure
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.output import CASES, RECORD, RunFolder
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.team import Team
from qct_torch.solvers.dwave.paid import deciding
from qct_torch.store import Settings, load_record, note_earlier_release, save_record

FORMAT_VERSION = 1
_MANIFEST = Path(CASES, "manifest.json")
_UNRECORDED = ("out", "overwrite", "trainer")
_ALONE = {"devices": 1, "num_nodes": 1, "strategy": "auto"}


def run(job: Invocation) -> None:
    team = Team(job.config["trainer"])
    if job.in_sweep and team.repeats_command_line:
        raise ValueError("A sweep's job cannot start processes of its own: set trainer.devices=1")
    try:
        _run(job, team)
    finally:
        team.close()


def _run(job: Invocation, team: Team) -> None:
    files, others = _images_in(Path(job.file))
    if others and not team.rank:
        print(f"Not images, so left out: {', '.join(others)}", file=sys.stderr)
    job, manifest, is_resumed = _resumed(job, files)
    alone = replace(job, config=job.config | {"trainer": job.config["trainer"] | _ALONE})
    contest, methods = contest_of(alone), methods_of(job)
    configs = [load_config("method", method) for method in methods.values()]
    plans = []
    for file in files:  # a bad image must not end the run hours in
        require_methods(job, case := _case(job, file), configs)
        plans.append([work for config in configs for work in planned_for(job, case, config)])
    rehearse_all(alone, case, methods)
    folder = RunFolder(job.out, (*FILES, "figure.png"), job.config["overwrite"], (*files,))

    with ExitStack() as held:

        def claim() -> Path:
            held.enter_context(replace(folder, overwrite=is_resumed or folder.overwrite).claim())
            if not is_resumed:
                shutil.rmtree(job.out / CASES, ignore_errors=True)
                (job.out / RECORD).unlink(missing_ok=True)
                (job.out / CASES).mkdir()
                save_record(job.out / _MANIFEST, FORMAT_VERSION, manifest)
            return job.out

        def path(image: int, method: int) -> Path:
            return out / CASES / f"{image}-{method}.json"

        def finish() -> None:
            own = range(len(files))[team.rank :: team.size]
            plan = [work for at in own for work in plans[at]]
            bar = progress_bar("images", visible=not (job.parallel or team.rank))
            with billed(contest.solver, plan, team.size), bar as update:
                for done, image in enumerate(own):
                    case = _case(job, files[image])
                    name = files[image].name
                    for method, label in enumerate(methods):
                        if not path(image, method).exists():
                            update(done, len(own), f"{name}, {label}")
                            row = contest.outcome(case, methods[label]).row(name, label)
                            save_record(path(image, method), FORMAT_VERSION, {"row": row})
                update(len(own), len(own), "")

        team.launch()
        out = team.first(claim)
        team.each(finish)
        if team.rank:
            return
        paths = (path(at, method) for at in range(len(files)) for method in range(len(methods)))
        rows = [load_record(each, FORMAT_VERSION)["row"] for each in paths]
        comparison = Comparison(rows, contest.tune, Path(job.file).resolve().name)
        metrics = {
            row["method"]: {key: row[key] for key in ("psnr", "ssim", "nrmse")}
            for row in comparison.summary()
        }
        replace(folder, overwrite=True).publish(
            comparison.writers() | {"figure.png": partial(save_figure, comparison.figure())},
            job.saved_config("compare"),
            {"command": "compare", "input": job.file, "metrics": metrics},
        )
        shutil.rmtree(out / CASES)
    comparison.show()
    print(f"Saved in {out}")


def _images_in(folder: Path) -> tuple[list[Path], list[str]]:
    """Also the names of the other files."""
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and path.name[0] != "."]
    images = list(filter(is_image, files))
    if not images:
        raise ValueError(f"{folder} holds no DICOM, PNG, TIFF or .npy image, and no scan")
    return images, [path.name for path in files if path not in images]


def _case(job: Invocation, file: Path) -> Case:
    """A stack stands for its middle slice, since its neighbours are no independent cases."""
    image = read_image(file, volume=True)
    if image.ndim > 2:
        warnings.warn("Of a file with several slices, only the middle one is used.", stacklevel=1)
    try:
        return simulate_case(job, image=image if image.ndim == 2 else image[len(image) // 2])
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def _resumed(job: Invocation, files: list[Path]) -> tuple[Invocation, Mapping[str, Any], bool]:
    """The job with the folder and settings of the unfinished run that it goes on from, if any."""
    values = {key: value for key, value in job.config.items() if key not in _UNRECORDED}
    values |= {"solver": deciding(values["solver"]), "case": job.choices["case"]}
    asked = Settings.asked(values, job.given)
    stamps = [[file.name, file.stat().st_size, file.stat().st_mtime_ns] for file in files]
    for out in () if job.config["overwrite"] else job.earlier_folders("compare"):
        if not (out / _MANIFEST).is_file() or (out / RECORD).exists():
            continue
        manifest = load_record(out / _MANIFEST, FORMAT_VERSION)
        stored = Settings(manifest["values"], manifest["given"])
        changed = asked.conflicts(stored, same_command=True)
        changed += ["images"] * (stamps != manifest["files"])
        if not changed:
            kept = {key: stored.values[key] for key in stored.values.keys() - {"solver", "case"}}
            print(f"Resuming {out}", file=sys.stderr)
            note_earlier_release(out, stored.values, asked.values)
            return replace(job, out=out, config=job.config | kept), manifest, True
        if out == job.out:
            raise ValueError(
                f"{out} holds an unfinished comparison with other {', '.join(changed)}. "
                "Choose another out=, or overwrite=true to start afresh"
            )
    return job, {"values": asked.values, "given": asked.given, "files": stamps}, False
