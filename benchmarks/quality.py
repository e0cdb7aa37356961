"""The default method against tuned TV and svmbir.

python benchmarks/quality.py [held_out] [held_out_large] [exact] [conditions]
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from cases import NOISE, SLICES, Scans, clinical, held_out
from common import print_table, psnr, timed
from svmbir_peer import run_svmbir

import qct_torch as qct
from qct_torch.data import simulate

# Noise, arc, and the middle of each peer's grid: TV's weight and svmbir's sharpness.
CONDITIONS = ((1, 360, 60, 0), (0.25, 360, 30, 0), (5, 360, 400, -2), (1, 120, 40, 0))
SVMBIR_PRIORS = ({"T": 0.1, "p": 1.1}, {"T": 0.01, "p": 1.0}, {"T": 1.0, "p": 1.2})
STEPS = range(-2, 3)

Tuned = tuple[torch.Tensor, list[int]]


def best(images: torch.Tensor, truths: torch.Tensor) -> Tuned:
    """Each slice's best PSNR over the first axis, and which setting gave it."""
    scores = torch.tensor([list(map(psnr, setting, truths)) for setting in images])
    return scores.amax(0), scores.argmax(0).tolist()


def default_method(scans: Scans) -> torch.Tensor:
    truths, sinograms, A = scans
    return best(qct.reconstruct(sinograms, A).image[None], truths)[0]


def tuned_tv(scans: Scans, weights: Sequence[float], iterations: int = 2000) -> Tuned:
    truths, sinograms, A = scans
    # Dividing the data by the weight lets one batch hold every weight.
    scales = torch.tensor(weights).view(-1, 1, 1, 1)
    options = {"weight": 1.0, "isotropic": True, "iterations": iterations, "tolerance": 1e-4}
    scaled = qct.reconstruct(sinograms / scales, A, "tv_converged", **options).image
    return best(scaled * scales, truths)


def tuned_svmbir(scans: Scans, sharpness: Sequence[float], priors: Sequence[Any]) -> Tuned:
    """The choice counts along `sharpness`, whichever prior won."""
    truths, sinograms, A = scans
    grid = [{"snr_db": 40, **prior, "sharpness": value} for prior in priors for value in sharpness]
    scores, choice = best(torch.tensor(run_svmbir(sinograms, A.geometry, grid)[0]), truths)
    return scores, [index % len(sharpness) for index in choice]


def print_scores(names: Sequence[str], scores: dict[str, Any], chosen: dict[str, Any]) -> None:
    """The first of `scores` is ours, and its lead is over the best of the others."""
    ours, *peers = scores.values()
    table = torch.stack([ours, *peers, ours - torch.stack(peers).amax(0)], 1)
    settings = [*zip(*chosen.values(), strict=True), [""] * len(chosen)]
    rows = zip([*names, "Mean"], [*table, table.mean(0)], settings, strict=True)
    print_table(
        ("Subject", *scores, "Lead", *chosen),
        ((name, *(f"{score:.2f}" for score in row), *setting) for name, row, setting in rows),
    )


def held_out_small() -> None:
    names, scans = held_out(128, 30)
    weights, sharpness = [60 * 2.0**step for step in range(-3, 4)], range(-1, 4)
    tv, tv_choice = tuned_tv(scans, weights)
    mbir, choice = tuned_svmbir(scans, sharpness, SVMBIR_PRIORS)
    print_scores(
        names,
        {"qubo": default_method(scans), "Tuned TV": tv, "Tuned svmbir": mbir},
        {"Weight": [weights[i] for i in tv_choice], "Sharpness": [sharpness[i] for i in choice]},
    )


def held_out_large() -> None:
    names, scans = held_out(512, 60, "[ac]*")  # the first three by name
    weights = (300.0, 500.0, 800.0, 1300.0, 2100.0)
    tv, choice = tuned_tv(scans, weights, iterations=300)
    scores = {"qubo": default_method(scans), "Tuned TV": tv}
    print_scores(names, scores, {"Weight": [weights[i] for i in choice]})


def exact() -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for sample in ("shepp_logan", "abdomen", "spine", "head"):
            case, row = simulate(sample), [sample]
            for method in ("qubo", "tv_converged"):
                run = partial(qct.reconstruct, case.sinogram, case.projector, method)
                result, seconds = timed(run, repeats=3 if method == "qubo" else 1)
                row += [f"{psnr(result.image, case.truth):.1f}", f"{seconds:.1f}"]
            yield tuple(row)

    print_table(("Sample", "qubo (dB)", "Seconds", "Converged TV (dB)", "Seconds"), rows())


def conditions() -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for noise, arc, weight, sharpness in CONDITIONS:
            scans = clinical(128, 30, arc, noise * NOISE)
            ours = default_method(scans)
            tv, tv_choice = tuned_tv(scans, [weight * 2.0**step for step in STEPS])
            mbir, choice = tuned_svmbir(scans, [sharpness + step for step in STEPS], SVMBIR_PRIORS)
            at_edge = sum(index in (0, len(STEPS) - 1) for index in tv_choice + choice)
            cells = (" / ".join(f"{score:.2f}" for score in scores) for scores in (ours, tv, mbir))
            lead = (ours - torch.maximum(tv, mbir)).mean()
            yield (f"{noise * NOISE:.2%}", f"{arc}°", *cells, f"{lead:+.2f}", at_edge)

    print(f"\nPSNR on {' / '.join(SLICES)}")
    header = ("Noise", "Arc", "qubo", "Tuned TV", "Tuned svmbir", "Lead", "Optima at a grid's edge")
    print_table(header, rows())


if __name__ == "__main__":
    parts = {
        "held_out": held_out_small,
        "held_out_large": held_out_large,
        "exact": exact,
        "conditions": conditions,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
