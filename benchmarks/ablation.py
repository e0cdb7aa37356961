"""What each part of the default method adds: python benchmarks/ablation.py"""

from collections.abc import Iterator
from statistics import mean
from typing import Any

from cases import clinical
from common import print_table, psnr

import qct_torch as qct
from qct_torch.data import simulate

BLIND: dict[str, Any] = {"solver": "blind", "tolerance": 0, "rounds": 300}
VARIANTS: dict[str, dict[str, Any]] = {
    "The default": {},
    "Fixed steps": {"grow": 1, "shrink": 1},
    "No momentum": {"momentum": 0},
    "No guard": {"guard": False},
    "No patch weights": {"patches": False},
    "4 neighbours, no patch weights": {"radius": 1, "patches": False},
    "No residual feedback": {"feedback": 0},
    "Ten annealing sweeps": {"solver": {"name": "anneal", "warm_sweeps": 10}},
    "`relax`": {"solver": "relax"},
    "`unrounded`: `relax` without bits": {"solver": "unrounded"},
    "`greedy`": {"solver": "greedy"},
    "`greedy`, one sweep": {"solver": {"name": "greedy", "warm_sweeps": 1}},
    "`blind`": {"solver": "blind"},
    "`blind`, 300 rounds": BLIND,
    "`blind`, 300 rounds, no momentum": BLIND | {"momentum": 0},
    "`random`": {"solver": "random"},
    "The start image": {"rounds": 0},
}


def rows() -> Iterator[tuple[Any, ...]]:
    small = [simulate(sample) for sample in ("shepp_logan", "abdomen", "spine", "head")]
    truths, sinograms, A = clinical(128, 30)
    for name, options in VARIANTS.items():
        exact = [qct.reconstruct(case.sinogram, case.projector, **options) for case in small]
        noisy = qct.reconstruct(sinograms, A, **({"rounds": 200} | options))
        yield (
            name,
            f"{mean(psnr(r.image, case.truth) for r, case in zip(exact, small, strict=True)):.1f}",
            f"{mean(len(result.history) for result in exact):.0f}",
            f"{mean(map(psnr, noisy.image, truths)):.2f}",
            len(noisy.history),
        )


if __name__ == "__main__":
    print_table(("Variant", "Small exact (dB)", "Rounds", "128² noisy (dB)", "Rounds"), rows())
