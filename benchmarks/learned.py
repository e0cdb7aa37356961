"""A trained prior against the default method, on slices that `qct train` never sees.

Run `qct train out=DIR`, then this with DIR/prior.pt as its argument. Needs QCT_DATA.
"""

import sys
from statistics import fmean

import torch
from cases import NOISE, SLICES, clinical
from common import print_table, psnr, timed

import qct_torch as qct
from qct_torch.data import simulate

SAMPLES = ("abdomen", "head", "spine", "shepp_logan")


def row(name: str, truths: torch.Tensor, y: torch.Tensor, A: qct.Projector) -> list[str]:
    def measure(prior: str | None) -> tuple[list[float], float]:
        result, seconds = timed(lambda: qct.reconstruct(y, A, prior=prior), repeats=3)
        return [psnr(*pair) for pair in zip(result.image, truths, strict=True)], seconds

    (default, their_time), (learned, our_time) = measure(None), measure(sys.argv[1])
    listed = (" / ".join(f"{score:.2f}" for score in scores) for scores in (default, learned))
    return [
        name,
        *listed,
        f"{fmean(learned) - fmean(default):+.2f}",
        f"{our_time / their_time:.1f}",
    ]


def main() -> None:
    cases = [simulate(sample, "clinical") for sample in SAMPLES]
    built_in = [
        torch.stack(parts) for parts in zip(*((c.truth, c.sinogram) for c in cases), strict=True)
    ]
    scans = {
        " / ".join(SLICES): clinical(128, 30),
        f"Built-in {' / '.join(SAMPLES)}": (*built_in, cases[0].projector),
        "The first, with 5× the noise": clinical(128, 30, noise=5 * NOISE),
        "The first, on a 120° arc": clinical(128, 30, arc=120),
        "The first, at 256² from 45 views": clinical(256, 45),
    }
    header = ["Slices", "Default (dB)", "Learned (dB)", "Mean gain", "Time ratio"]
    print_table(header, (row(name, *scan) for name, scan in scans.items()))


if __name__ == "__main__":
    main()
