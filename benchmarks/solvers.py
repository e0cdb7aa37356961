"""`solver=torch`, and rounds split into blocks of 128 variables, beside the annealer."""

from typing import Any

from cases import SLICES, clinical
from common import print_table, psnr, timed

import qct_torch as qct
from qct_torch.data import simulate

SAMPLES = ("shepp_logan", "abdomen", "spine", "head")
SOLVERS: dict[str, Any] = {
    "`anneal`": "anneal",
    "`torch`": "torch",
    "`neal` in blocks": {"name": "neal", "reads": 1, "sweeps": 200, "max_variables": 128},
}


def row(name: str, method: str, cases: list[Any]) -> list[str]:
    def run(**options: Any) -> list[float]:
        return [
            psnr(qct.reconstruct(y, A, method, SOLVERS[name], **options).image, truth)
            for truth, y, A in cases
        ]

    run(rounds=1)
    scores, seconds = timed(run)
    return [name, *(f"{score:.2f}" for score in scores), f"{seconds / len(cases):.1f}"]


def main() -> None:
    small = [(case.truth, case.sinogram, case.projector) for case in map(simulate, SAMPLES)]
    rows = (row(name, "qubo_paper", small) for name in SOLVERS)
    print_table(["`qubo_paper`, 32²", *SAMPLES, "Seconds a case"], rows)
    truths, sinograms, projector = clinical(128, 30)
    noisy = [(*pair, projector) for pair in zip(truths, sinograms, strict=True)]
    print_table(
        ["`qubo`, 128²", *SLICES, "Seconds a case"], (row(n, "qubo", noisy) for n in SOLVERS)
    )


if __name__ == "__main__":
    main()
