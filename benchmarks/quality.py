"""The default method against tuned TV and svmbir: python benchmarks/quality.py"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from cases import NOISE, SLICES, clinical
from common import print_table, psnr, timed
from svmbir_peer import run_svmbir

import qct_torch as qct
from qct_torch.data import simulate

# Noise, arc, and the middle of each peer's grid: TV's weight and svmbir's sharpness.
CONDITIONS = ((1, 360, 60, 0), (0.25, 360, 30, 0), (5, 360, 400, -2), (1, 120, 40, 0))


def small_rows() -> Iterator[tuple[Any, ...]]:
    for sample in ("shepp_logan", "abdomen", "spine", "head"):
        case, row = simulate(sample), [sample]
        for method in ("qubo", "tv_converged"):
            run = partial(qct.reconstruct, case.sinogram, case.projector, method)
            result, seconds = timed(run, repeats=3 if method == "qubo" else 1)
            row += [f"{psnr(result.image, case.truth):.1f}", f"{seconds:.1f}"]
        yield tuple(row)


def best(images: torch.Tensor, truths: torch.Tensor) -> tuple[torch.Tensor, list[int]]:
    """Each slice's best PSNR over the first axis, and which setting gave it."""
    scores = torch.tensor([list(map(psnr, setting, truths)) for setting in images])
    return scores.amax(0), scores.argmax(0).tolist()


def noisy_rows() -> Iterator[tuple[Any, ...]]:
    for noise, arc, weight, sharpness in CONDITIONS:
        truths, sinograms, A = clinical(128, 30, arc, noise * NOISE)
        ours, _ = best(qct.reconstruct(sinograms, A).image[None], truths)
        # Dividing the data by the weight lets one batch hold every weight.
        weights = weight * 2.0 ** torch.arange(-2, 3).view(-1, 1, 1, 1)
        options = {"weight": 1.0, "isotropic": True, "iterations": 2000, "tolerance": 1e-4}
        scaled = qct.reconstruct(sinograms / weights, A, "tv_converged", **options).image
        tv, tv_choice = best(scaled * weights, truths)
        grid = [
            {"snr_db": 40, "T": threshold, "p": power, "sharpness": sharpness + shift}
            for threshold, power in ((0.1, 1.1), (0.01, 1.0), (1.0, 1.2))
            for shift in (-2, -1, 0, 1, 2)
        ]
        mbir, choice = best(torch.tensor(run_svmbir(sinograms, A.geometry, grid)[0]), truths)
        at_edge = sum(index % 5 in (0, 4) for index in tv_choice + choice)
        cells = (" / ".join(f"{score:.2f}" for score in scores) for scores in (ours, tv, mbir))
        lead = (ours - torch.maximum(tv, mbir)).mean()
        yield (f"{noise * NOISE:.2%}", f"{arc}°", *cells, f"{lead:+.2f}", at_edge)


if __name__ == "__main__":
    print_table(("Sample", "qubo (dB)", "Seconds", "Converged TV (dB)", "Seconds"), small_rows())
    print(f"\nPSNR on {' / '.join(SLICES)}")
    header = ("Noise", "Arc", "qubo", "Tuned TV", "Tuned svmbir", "Lead", "Optima at a grid's edge")
    print_table(header, noisy_rows())
