"""`qct reproduce`: run the paper's experiments, and report on each of its claims."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from qct_torch import checks
from qct_torch.paper import ablation, encoding, large, limited_angle, r_init, sparse_view, timing
from qct_torch.paper.report import Report, Section
from qct_torch.paper.store import Store
from qct_torch.paper.study import Study
from qct_torch.reports.metrics import SSIM_VARIANT
from qct_torch.runs.billing import billed
from qct_torch.runs.folder import RunFolder, removed_if_empty
from qct_torch.runs.invocation import OUTPUTS, Invocation
from qct_torch.runs.method_choice import as_list
from qct_torch.runs.progress import progress_bar

EXPERIMENTS: dict[str, Callable[[Study], Section]] = {
    "sparse_view": sparse_view.run,
    "timing": timing.run,
    "limited_angle": limited_angle.run,
    "encoding": encoding.run,
    "ablation": ablation.run,
    "r_init": r_init.run,
    "large": large.run,
}


def run(job: Invocation) -> None:
    config = job.config
    listed = as_list(config["experiments"], list(EXPERIMENTS))
    chosen = list(dict.fromkeys(checks.one_of("experiment", name, EXPERIMENTS) for name in listed))
    if not chosen:
        raise ValueError(f"experiments is empty. Valid: all, {', '.join(EXPERIMENTS)}")
    study = Study(config, Store(_store_folder(job)), job.given)
    folder = RunFolder(job.out, ("report.html", "tables.md"), config["overwrite"], job.inputs)

    with (
        folder.claim(),
        removed_if_empty(study.store.folder),
        billed(study.hybrid_solver, study.hybrid_plan(chosen)),
    ):
        sections: dict[str, Section] = {}
        with progress_bar("reproduce", visible=not job.parallel) as update:
            study.prepare()
            for done, name in enumerate(chosen):
                study.announce = partial(update, done, len(chosen))
                sections[name] = EXPERIMENTS[name](study)
            update(len(chosen), len(chosen), "writing the report")
            report = Report(sections, study.departures(), config)
            claims = {name: list(map(asdict, part.claims)) for name, part in sections.items()}
            folder.publish(
                {"report.html": report.write_html, "tables.md": report.write_markdown},
                job.saved_config("reproduce"),
                {
                    "ssim_variant": SSIM_VARIANT,
                    "claims": claims,
                    "cases": list(study.used.values()),
                },
            )

    for section in sections.values():
        print(section.title)
        for claim in section.claims:
            print(f"  {claim.verdict}: {claim.statement}")
    reused = sum(case["reused"] for case in study.used.values())
    print(f"{len(study.used) - reused} cases run, {reused} reused from {study.store.folder}")
    print(f"Report: {job.out / 'report.html'}")


def _store_folder(job: Invocation) -> Path:
    given = job.config["store"]
    if given is None:
        # A folder that we named is new each time, so the next run would not look there.
        return (job.out if job.out_given else OUTPUTS) / "cases"
    if not isinstance(given, str) or not given:
        raise ValueError(f"store must be a folder, got {given!r}")
    return Path(given)
