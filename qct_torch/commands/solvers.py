"""`qct solvers`: several solvers on the same rounds, which are also written as files."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from qct_torch.checks import whole
from qct_torch.commands.simulate import saved_config, simulate_case, title_of
from qct_torch.comparing.instances import write_lp, write_model, write_text
from qct_torch.comparing.solvers import SolverComparison, compare_solvers
from qct_torch.qubo.codes import CODES
from qct_torch.reports.figures import comparison_figure, save_figure
from qct_torch.reports.tables import write_rows
from qct_torch.runs.folder import RunFolder, write_tiff
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.method_choice import as_list, check_options, chosen_method, entries_of
from qct_torch.runs.progress import progress_bar

_FILES = ("table.csv", "figure.png", "images.tif", "truth.tif")
_INSTANCES = "instances"
Writers = dict[str, Callable[[Path], object]]


def run(job: Invocation) -> None:
    config, method = job.config, chosen_method(job.config)
    if config["solvers"] == "all":
        raise ValueError("Name the solvers, since some of them cost money")
    entries = entries_of("solver", config["solvers"])
    options = check_options(config["options"], [entry["name"] for entry in entries], "solver")
    solvers = [options.get(entry["name"], {}) | entry for entry in entries]
    most = whole("max_written", config["max_written"], 0)
    earlier = (f"{_INSTANCES}/{path.name}" for path in (job.out / _INSTANCES).glob("round[0-9]*.*"))
    folder = RunFolder(job.out, (*_FILES, *earlier), config["overwrite"], job.inputs)
    case = simulate_case(job, [method])

    with folder.claim():
        with progress_bar("solvers", visible=not job.parallel) as update:
            keys = {key: config[key] for key in ("repeats", "whole_runs", "seed", "volume")}
            keys["instances"] = as_list(config["instances"], ["all"])
            keys["encodings"] = as_list(config["encodings"], CODES)
            found = compare_solvers(case, solvers, method, progress=update, **keys)
        title = f"{title_of(job, case)}, {method['name']}"
        writers = _instance_writers(found, most) | {"table.csv": partial(write_rows, found.rows)}
        if found.images:
            figure = comparison_figure(title, case.truth, found.images, case.peak)
            writers["figure.png"] = partial(save_figure, figure)
            writers["images.tif"] = partial(write_tiff, torch.stack([*found.images.values()]))
        writers["truth.tif"] = partial(write_tiff, case.truth)
        scores = {
            label: {"gap": math.fsum(row["gap"] for row in found.rows if row["solver"] == label)}
            | found.runs.get(label, {})
            for label in dict.fromkeys(row["solver"] for row in found.rows)
            if label != "exact"
        }
        folder.publish(writers, saved_config(job, case, "solvers"), {"metrics": scores})

    print(title)
    for table in found.tables():
        table.show()
    print(f"Saved in {job.out}")


def _instance_writers(found: SolverComparison, most_variables: int) -> Writers:
    model = lru_cache(1)(lambda name, code: found.instances[name].problem.to_bqm(code))
    codes = dict.fromkeys(["binary", *(row["encoding"] for row in found.rows if "encoding" in row)])
    writers: Writers = {}
    for (name, instance), code in product(found.instances.items() if most_variables else (), codes):
        stem = name if code == "binary" else f"{name}.{code}"
        if (variables := instance.problem.variables(code)) > most_variables:
            warnings.warn(
                f"{stem} is not written: it has {variables:,} variables, and a model grows as "
                f"their square. Raise max_written={most_variables} to have it.",
                stacklevel=2,
            )
            continue
        for suffix, write in (("bqm", write_model), ("txt", write_text), ("lp", write_lp)):
            writers[f"{_INSTANCES}/{stem}.{suffix}"] = partial(
                _written, write, partial(model, name, code)
            )
        for label, bits in found.bits[name].items() if code == "binary" else ():
            array = bits.numpy(force=True).astype(np.int8)
            writers[f"{_INSTANCES}/{name}.{label}.npy"] = partial(np.save, arr=array)
    return writers


def _written(write: Callable[..., None], model: Callable[[], object], to: Path) -> None:
    write(model(), to)
