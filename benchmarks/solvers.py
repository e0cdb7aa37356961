"""`solver=torch`, and rounds split into blocks of 128 variables, beside the annealer."""

import sys
from typing import Any

from cases import SLICES, clinical
from common import print_table, psnr, timed

import qct_torch as qct
from qct_torch.data import simulate

SAMPLES = ("shepp_logan", "abdomen", "spine", "head")
IN_BLOCKS = {"name": "neal", "reads": 1, "sweeps": 200, "max_variables": 128}


def measure(method: str, solver: Any, cases: list[Any]) -> tuple[list[str], float]:
    def run(**options: Any) -> list[str]:
        results = (qct.reconstruct(y, A, method, solver, **options) for _, y, A in cases)
        return [f"{psnr(r.image, case[0]):.2f}" for r, case in zip(results, cases, strict=True)]

    run(rounds=1)
    return timed(run)


def compare(method: str, names: Any, cases: list[Any]) -> None:
    (theirs, their_time), (ours, our_time) = (
        measure(method, s, cases) for s in ("anneal", "torch")
    )
    rows = [["`anneal`", *theirs, 1], ["`torch`", *ours, f"{our_time / their_time:.1f}"]]
    print_table([f"`{method}`", *names, "Time ratio"], rows)


def main() -> None:
    small = [(case.truth, case.sinogram, case.projector) for case in map(simulate, SAMPLES)]
    if sys.argv[1:] == ["blocks"]:
        solvers = {"`anneal`, whole": "anneal", "`neal`, in blocks": IN_BLOCKS}
        rows = ([name, *measure("qubo_paper", solvers[name], small)[0]] for name in solvers)
        print_table(["`qubo_paper`", *SAMPLES], rows)
        return
    compare("qubo_paper", SAMPLES, small)
    truths, sinograms, projector = clinical(128, 30)
    compare("qubo", SLICES, [(*pair, projector) for pair in zip(truths, sinograms, strict=True)])


if __name__ == "__main__":
    main()
