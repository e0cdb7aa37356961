"""`relax` and its control beside the annealer: python benchmarks/relax.py [PART ...]"""

import sys
from collections.abc import Callable, Iterable, Iterator
from statistics import mean
from typing import Any

import numpy as np
import torch
from cases import clinical, data_folder, held_out
from common import print_table, psnr
from htc import mcc
from real_scans import SCANS, sparse_scan
from scipy.io import loadmat
from volume_cases import cone_case

import qct_torch as qct
from qct_torch.data import simulate

SOLVERS = ("anneal", "relax", "unrounded")
NOISY = {
    "128², 30 views": {},
    "5× the noise": {"noise": 0.01},
    "A 120° arc": {"arc": 120},
    "256², 45 views": {"size": 256, "views": 45},
}
# A sinogram, its projector, further arguments, and what scores a result.
Problem = tuple[torch.Tensor, qct.Projector, dict[str, Any], Callable[[qct.Reconstruction], float]]
Rows = Iterator[tuple[Any, ...]]


def row(name: str, problems: Iterable[Problem], digits: int = 2, **options: Any) -> tuple[Any, ...]:
    """Each solver's mean score, and the rounds and seconds of `relax` over the annealer's."""
    runs = [
        [
            (score(result), len(result.history), result.seconds)
            for result in (qct.reconstruct(y, A, solver=s, **keys, **options) for s in SOLVERS)
        ]
        for y, A, keys, score in problems
    ]
    scores, rounds, seconds = np.mean(runs, 0).T
    ratios = (f"{each[1] / each[0]:.2f}" for each in (rounds, seconds))
    return name, *(f"{score:.{digits}f}" for score in scores), *ratios


def against(truth: torch.Tensor, y: torch.Tensor, A: qct.Projector) -> Problem:
    return y, A, {}, lambda result: psnr(result.image, truth)


def noisy() -> Rows:
    scans = {name: clinical(**{"size": 128, "views": 30} | keys) for name, keys in NOISY.items()}
    scans["`corpus/test`, 128², 30 views"] = held_out(128, 30)[1]
    for name, (truths, sinograms, A) in scans.items():
        problems = [against(*pair, A) for pair in zip(truths, sinograms, strict=True)]
        yield row(name, problems)
        yield row("With `prior=builtin`", problems, prior="builtin")


def cone() -> Rows:
    truth, rays, geometry = cone_case()
    yield row("The cone", [against(truth, rays, qct.Projector(geometry, "strip"))])


def exact() -> Rows:
    cases = [simulate(sample) for sample in ("shepp_logan", "abdomen", "spine", "head")]
    problems = [against(case.truth, case.sinogram, case.projector) for case in cases]
    yield row("The four exact cases", problems, 1)
    yield row("The same with `qubo_paper`", problems, 1, method="qubo_paper")


def measured() -> Rows:
    def problem(name: str) -> Problem:
        scan = sparse_scan(name, SCANS[name][2][1])
        keys = {"weights": scan.weights}
        return scan.sinogram, scan.projector, keys, lambda result: scan.distance(result.image)

    yield row("Six measured scans (distance)", map(problem, SCANS), 4)


def htc() -> Rows:
    def problem(path: Any) -> Problem:
        scan = qct.load_scan(path)
        truth = loadmat(str(path).replace("limited", "recon_fbp_seg"))["reconFullFbpSeg"]
        A, keys = qct.Projector(scan.geometry, "strip"), {"weights": scan.weights}
        return scan.sinogram, A, keys, lambda result: mcc(result.labels.numpy(), truth)

    paths = sorted((data_folder() / "htc2022").glob("*_limited.mat"))
    rows = [row(path.stem, [problem(path)], 3, materials=2) for path in paths]
    yield from rows
    yield "HTC2022 (MCC)", *(f"{mean(map(float, own)):.3f}" for own in np.array(rows).T[1:])


PARTS = {part.__name__: part for part in (noisy, cone, exact, measured, htc)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"No part {', '.join(sorted(unknown))}. Valid: {', '.join(PARTS)}")
    rows = (each for part in sys.argv[1:] or PARTS for each in PARTS[part]())
    print_table(("Scan", *(f"`{name}`" for name in SOLVERS), "Rounds", "Time"), rows)
