"""`qct compare` on many cases: every method on each, keeping each result as it ends."""

import shutil
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor

from qct_torch.checks import positive
from qct_torch.commands.compare import contest_of, methods_of
from qct_torch.commands.simulate import planned_for, require_methods, simulate_case
from qct_torch.comparing.case_files import CaseFiles, given_pairs, images_in, lodopab_pairs
from qct_torch.comparing.summary import FILES, Comparison
from qct_torch.config import load_config
from qct_torch.data.lodopab import observations_in
from qct_torch.reports.figures import save_figure
from qct_torch.runs.billing import billed
from qct_torch.runs.folder import CASES, RECORD, RunFolder, write_tiff
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.processes import Team, team_for
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.resume import Unfinished, resumed, stamps
from qct_torch.solvers.dwave.paid import deciding
from qct_torch.store import Settings, load_record, save_record

FORMAT_VERSION = 1
_MANIFEST = Path(CASES, "manifest.json")
_KEPT = Path(CASES, "files")  # they arrive with the tables
_UNRECORDED = ("out", "overwrite", "trainer")
_ALONE = {"devices": 1, "num_nodes": 1, "strategy": "auto"}


def run(job: Invocation) -> None:
    with team_for(job) as team:
        _run(job, team)


def _run(job: Invocation, team: Team) -> None:
    makers, files = _cases(job, tells=not team.rank)
    job, earlier = resumed(job, "compare", _stored, _asked, lambda _: stamps(files), (), False)
    if is_resumed := earlier is not None:
        print(f"Resuming {job.out}", file=sys.stderr)
    alone = replace(job, config=job.config | {"trainer": job.config["trainer"] | _ALONE})
    contest, methods = contest_of(alone), methods_of(job)
    configs = [load_config("method", method) for method in methods.values()]
    if is_resumed:  # it may have brought other settings
        makers = _cases(job, tells=False).makers
    cases, plans = list(makers.items()), []
    for _, make in cases:  # a bad image must not end the run hours in
        require_methods(job, case := make(), configs)
        positive("data_range", case.peak)
        plans.append(planned_for(job, case, configs))
    for method in methods.values():
        contest.rehearse(case, method)
    kept = (job.out / "images").glob("*/[0-9]*-*.tif")
    names = (*FILES, "figure.png", *(str(path.relative_to(job.out)) for path in kept))
    folder = RunFolder(job.out, names, job.config["overwrite"], (*files,))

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
            own = range(len(cases))[team.rank :: team.size]
            plan = [work for at in own for work in plans[at]]
            bar = progress_bar("images", visible=not (job.parallel or team.rank))
            with billed(contest.solver, plan, team.size), bar as update:
                for done, image in enumerate(own):
                    name, case = cases[image][0], cases[image][1]()
                    for at, label in enumerate(methods):
                        if not path(image, at).exists():
                            update(done, len(own), f"{name}, {label}")
                            own_name = Path(name, f"{at}-{methods[label]['name']}")
                            logs = out / _KEPT / "logs" / own_name
                            found = contest.outcome(case, methods[label], log_dir=logs)
                            _keep(found.result.image, out / _KEPT / "images" / f"{own_name}.tif")
                            row = found.row(name, label)
                            save_record(path(image, at), FORMAT_VERSION, {"row": row})
                update(len(own), len(own), "")

        team.launch()
        out = team.first(claim)
        team.each(finish)
        if team.rank:
            return
        paths = (path(at, method) for at in range(len(cases)) for method in range(len(methods)))
        rows = [load_record(each, FORMAT_VERSION)["row"] for each in paths]
        comparison = Comparison(rows, contest.tune, Path(job.file).resolve().name)
        scores = [key for key in comparison.keys if key != "seconds"]
        metrics = {row["method"]: {key: row[key] for key in scores} for row in comparison.summary()}
        replace(folder, overwrite=True).publish(
            comparison.writers() | {"figure.png": partial(save_figure, comparison.figure())},
            job.saved_config("compare"),
            {"metrics": metrics},
            out / _KEPT,
        )
        shutil.rmtree(out / CASES)
    comparison.show()
    print(f"Saved in {out}")


def _keep(image: Tensor, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_tiff(image, path)  # the case's record follows, and only that marks it as done


def _cases(job: Invocation, tells: bool) -> CaseFiles:
    path, truths = Path(job.file), job.config["truth"] and Path(job.config["truth"])
    if "angles" in job.config:
        return given_pairs(path, truths, job.config)
    if truths or (job.config["units"] == "lodopab" and observations_in(path)):
        return lodopab_pairs(path, truths, job.config)
    return images_in(path, partial(simulate_case, job), tells)


def _asked(job: Invocation) -> Settings:
    values = {key: value for key, value in job.config.items() if key not in _UNRECORDED}
    values |= {"solver": deciding(values["solver"]), "case": job.choices.get("case")}
    return Settings.asked(values, job.given)


def _stored(out: Path) -> Unfinished | None:
    if not (out / _MANIFEST).is_file() or (out / RECORD).exists():
        return None
    manifest = load_record(out / _MANIFEST, FORMAT_VERSION)
    settings = Settings(manifest["values"], manifest["given"])
    return Unfinished(manifest, settings.values, settings, manifest["files"])
