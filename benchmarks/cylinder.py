"""From 30 views of a measured cone beam, predict the other 90: python benchmarks/cylinder.py"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from cases import data_folder
from common import print_table, timed

import qct_torch as qct
from qct_torch.scans import Scan

SCANNER = {"beam": "cone", "transpose": True, "arc": -360, "length_unit": "mm"}
SCANNER |= {"source_distance": 308.7, "detector_distance": 149.0, "bin_size": 0.37026}
RUNS: dict[str, dict[str, Any]] = {
    "qubo": {},
    "qubo, prior=builtin": {"prior": "builtin"},
    "FDK": {"method": "fbp"},
    "FDK, Hann filter": {"method": "fbp", "filter": "hann"},
    **{f"SART, passes: {n}": {"method": "sart", "iterations": 30 * n} for n in (1, 2, 3, 5)},
}


def withheld_errors(
    scan: Scan, runs: dict[str, dict[str, Any]] = RUNS
) -> Iterator[tuple[Any, ...]]:
    # The object is longer than the cone, so the volume must hold all that the rays cross.
    cone = scan.geometry
    beyond = round(cone.slices * cone.shape[-1] * cone.pixel_size * cone.convergence / 4)
    cone = replace(cone, shape=(cone.slices + 2 * beyond, *cone.shape[1:]))
    is_used = np.arange(cone.views) % 4 == 0
    A, others = (qct.Projector(cone.with_views(views), "strip") for views in (is_used, ~is_used))
    y, weights = scan.sinogram[:, is_used], scan.weights[:, is_used]
    withheld, middle = scan.sinogram[:, ~is_used], slice(len(y) // 4, -len(y) // 4)
    for name, options in runs.items():
        result, seconds = timed(lambda o=options: qct.reconstruct(y, A, weights=weights, **o))
        misfit = others(result.image) - withheld
        errors = (misfit[rows].norm() / withheld[rows].norm() for rows in (..., middle))
        yield name, *(f"{error:.4f}" for error in errors), f"{seconds:.0f}"


if __name__ == "__main__":
    binning = int(sys.argv[1]) if len(sys.argv) > 1 else 2
    cylinder = qct.load_scan(data_folder() / "cylinder", binning=binning, **SCANNER)
    print(*(step for step in cylinder.steps if step["name"] in ("axis", "direction")), sep="\n")
    header = (f"binning={binning}", "Withheld error", "In the middle half of the rows", "Seconds")
    print_table(header, withheld_errors(cylinder))
