"""`qct inspect`: tell and show how a scan would be read, before hours are spent on it."""

import time
from contextlib import ExitStack
from functools import partial

from qct_torch.calibration.figure import calibration_figure
from qct_torch.reports.figures import save_figure
from qct_torch.runs.folder import RunFolder, command_of
from qct_torch.runs.invocation import Invocation
from qct_torch.volumes.forecast import assumptions, full_forecast
from qct_torch.volumes.inspection import inspection_figure
from qct_torch.volumes.report import CALIBRATION, FIGURE, check_files
from qct_torch.volumes.settings import asked_batch, new_volume

_TIMED_ROWS = 3


def run(job: Invocation) -> None:
    check_files(job.config)
    if (earlier := command_of(job.out)) not in (None, "inspect"):
        raise FileExistsError(f"{job.out} holds a result of qct {earlier}; choose another out=")
    with ExitStack() as held:
        job, work = new_volume(job, held)
        source, names = work.source, (FIGURE, CALIBRATION)
        folder = RunFolder(job.out, names, job.config["overwrite"], (*job.inputs, *source.files))
        held.enter_context(folder.claim(goes_on_from="unfinished"))
        work.plan = work.fitted_plan(asked_batch(job), 1, 1)
        print(assumptions(work), flush=True)

        row, began = work.shown_row(work.slices // 2), time.perf_counter()
        scan = source.rays(row, row + _TIMED_ROWS)
        seconds_a_row = (time.perf_counter() - began) / len(scan.sinogram)
        try:
            work.require_memory()
            needs = full_forecast(work, seconds_a_row, job.config["dtype"])
        except MemoryError as error:
            needs = f"Memory: qct reconstruct would refuse this. {error}"
        projection, is_bad = source.survey()
        print(f"Bad pixels: {is_bad.sum():,} of {is_bad.size:,}\n{needs}", flush=True)

        figures = {FIGURE: inspection_figure(job.file, work, row, projection, is_bad)}
        if any(own["kept"] for own in source.calibration.values()):
            figures[CALIBRATION] = calibration_figure(source.calibration)
        folder.publish(
            {name: partial(save_figure, own) for name, own in figures.items()},
            job.saved_config("reconstruct"),  # so that it can be given to that command
            {
                "command": "inspect",
                "forecast": needs.splitlines(),
                "preprocessing": source.steps,
                "calibration": source.calibration,
                "bad_pixels": int(is_bad.sum()),
                "geometry": source.geometry.to_dict(),
            },
        )
    print(f"See {job.out / FIGURE}")
