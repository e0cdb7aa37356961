"""`qct compare FOLDER`: every method on every image, keeping each result as it ends."""

import shutil
import sys
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from qct_torch.commands.compare import contest_of, methods_of
from qct_torch.commands.simulate import planned_for, require_methods, simulate_case
from qct_torch.comparing.summary import FILES, Comparison
from qct_torch.config import load_config
from qct_torch.data import Case
from qct_torch.data.images import is_image, read_image
from qct_torch.reports.figures import save_figure
from qct_torch.runs.billing import billed
from qct_torch.runs.folder import CASES, RECORD, RunFolder
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.processes import Team, team_for
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.resume import Unfinished, resumed, stamps
from qct_torch.solvers.dwave.paid import deciding
from qct_torch.store import Settings, load_record, save_record

FORMAT_VERSION = 1
_MANIFEST = Path(CASES, "manifest.json")
_UNRECORDED = ("out", "overwrite", "trainer")
_ALONE = {"devices": 1, "num_nodes": 1, "strategy": "auto"}


def run(job: Invocation) -> None:
    with team_for(job) as team:
        _run(job, team)


def _run(job: Invocation, team: Team) -> None:
    files, others = _images_in(Path(job.file))
    if others and not team.rank:
        print(f"Not images, so left out: {', '.join(others)}", file=sys.stderr)
    job, earlier = resumed(job, "compare", _stored, _asked, lambda _: stamps(files), (), False)
    if is_resumed := earlier is not None:
        print(f"Resuming {job.out}", file=sys.stderr)
    alone = replace(job, config=job.config | {"trainer": job.config["trainer"] | _ALONE})
    contest, methods = contest_of(alone), methods_of(job)
    configs = [load_config("method", method) for method in methods.values()]
    plans = []
    for file in files:  # a bad image must not end the run hours in
        require_methods(job, case := _case(job, file), configs)
        plans.append(planned_for(job, case, configs))
    for method in methods.values():
        contest.rehearse(case, method)
    folder = RunFolder(job.out, (*FILES, "figure.png"), job.config["overwrite"], (*files,))

    with ExitStack() as held:

        def claim() -> Path:
            held.enter_context(replace(folder, overwrite=is_resumed or folder.overwrite).claim())
            if not is_resumed:
                shutil.rmtree(job.out / CASES, ignore_errors=True)
                (job.out / RECORD).unlink(missing_ok=True)
                (job.out / CASES).mkdir()
                manifest = vars(_asked(job)) | {"files": stamps(files)}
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
                    for at, label in enumerate(methods):
                        if not path(image, at).exists():
                            update(done, len(own), f"{name}, {label}")
                            row = contest.outcome(case, methods[label]).row(name, label)
                            save_record(path(image, at), FORMAT_VERSION, {"row": row})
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
            {"metrics": metrics},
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


def _asked(job: Invocation) -> Settings:
    values = {key: value for key, value in job.config.items() if key not in _UNRECORDED}
    values |= {"solver": deciding(values["solver"]), "case": job.choices["case"]}
    return Settings.asked(values, job.given)


def _stored(out: Path) -> Unfinished | None:
    if not (out / _MANIFEST).is_file() or (out / RECORD).exists():
        return None
    manifest = load_record(out / _MANIFEST, FORMAT_VERSION)
    settings = Settings(manifest["values"], manifest["given"])
    return Unfinished(manifest, settings.values, settings, manifest["files"])
