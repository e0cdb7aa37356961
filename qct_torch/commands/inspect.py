"""`qct inspect`: tell and show how a scan would be read, before hours are spent on it."""

import time
from contextlib import ExitStack

from qct_torch.runs.folder import RunFolder, command_of
from qct_torch.runs.invocation import Invocation
from qct_torch.volumes.forecast import assumptions, full_forecast
from qct_torch.volumes.inspection import inspection_figure
from qct_torch.volumes.report import CALIBRATION, FIGURE, check_files, figure_writers
from qct_torch.volumes.settings import asked_batch, new_volume
from qct_torch.volumes.slice_store import FOLDER

_TIMED_ROWS = 3


def run(job: Invocation) -> None:
    check_files(job.config)
    if (earlier := command_of(job.out)) not in (None, "inspect"):
        raise FileExistsError(f"{job.out} holds a result of qct {earlier}; choose another out=")
    with ExitStack() as held:
        job, work = new_volume(job, held)
        source, names = work.source, (FIGURE, CALIBRATION)
        folder = RunFolder(job.out, names, job.config["overwrite"], (*job.inputs, *source.files))
        held.enter_context(folder.claim(goes_on_from=FOLDER))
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

        figure = inspection_figure(job.file, work, scan, projection, is_bad)
        folder.publish(
            figure_writers(figure, source.calibration),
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
