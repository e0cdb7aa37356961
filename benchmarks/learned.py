"""A learned prior against the default method: python benchmarks/learned.py [PART ...] [--prior P]

Needs QCT_DATA. The body is where the truth is above 10 grey levels.
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import torch
from cases import NOISE, Scans, clinical, data_folder, held_out
from common import print_table, psnr, timed
from scipy.stats import spearmanr
from torch import Tensor
from torch.nn import functional
from volume_cases import cone_case, stack_case

import qct_torch as qct
from qct_torch.comparing import compare, withhold
from qct_torch.data import load_image, simulate
from qct_torch.data.objects import random_levels, random_object

Rows = Iterator[tuple[Any, ...]]
BODY = 10
CONDITIONS: dict[str, dict[str, Any]] = {
    "128², 30 views": {"size": 128, "views": 30},
    "5× the noise": {"size": 128, "views": 30, "noise": 5 * NOISE},
    "A 120° arc": {"size": 128, "views": 30, "arc": 120},
    "256², 90 views": {"size": 256, "views": 90},
    "512², 60 views": {"size": 512, "views": 60},
}


def test_sets(keys: dict[str, Any]) -> tuple[Scans, Scans]:
    """The three slices, and corpus/test: above 128², its subjects that have 512 pixels a side."""
    subjects = "*" if keys["size"] == 128 else "[act]*"
    return clinical(**keys), held_out(subjects=subjects, **keys)[1]


def scores(truths: Tensor, y: Tensor, A: qct.Projector, **options: Any) -> np.ndarray:
    return np.array(list(map(psnr, qct.reconstruct(y, A, **options).image, truths)))


def gains(prior: str) -> Rows:
    for name, keys in CONDITIONS.items():
        cells = []
        for scans in test_sets(keys):
            learned = scores(*scans, prior=prior)
            gain = learned - scores(*scans)
            cells += [f"{learned.mean():.2f}", f"{gain.mean():+.2f} ({gain.min():+.2f})"]
        yield name, *cells


def error_bars(prior: str) -> Rows:
    for name, keys in list(CONDITIONS.items())[:3]:
        sets = test_sets(keys)
        for own in (None, prior):
            cells = (cell for scans in sets for cell in _calibration(*scans, own))
            yield name, "With" if own else "Without", *cells


def _calibration(truths: Tensor, y: Tensor, A: qct.Projector, prior: str | None) -> list[str]:
    result = qct.reconstruct(y, A, prior=prior, uncertainty=True)
    errors, slopes = (
        (result.image - truths).abs(),
        torch.hypot(*torch.gradient(result.image, dim=(1, 2))),
    )
    figures = []
    for error, spread, slope, truth in zip(errors, result.uncertainty, slopes, truths, strict=True):
        error, spread, slope = (layer[truth > BODY] for layer in (error, spread, slope))
        ranks = [spearmanr(sign, error).statistic for sign in (spread, slope)]
        figures.append([float((error <= 2 * spread).float().mean()), *ranks])
    covered, ours, theirs = np.mean(figures, 0)
    return [f"{covered:.1%}", f"{ours:.2f} ({ours - theirs:+.2f})"]


def others(prior: str) -> Rows:
    """Where the prior should at least do no harm."""
    cases = {
        f"{name}, exact": simulate(name) for name in ("shepp_logan", "abdomen", "spine", "head")
    }
    cases["shepp_logan, noisy"] = simulate("shepp_logan", "clinical")
    for name, noise in product(("shepp_logan", "head"), (NOISE, 5 * NOISE)):
        case = simulate(name, "clinical", noise=noise, fine_grid=False)
        cases[f"{name}, noise {noise} on data from the same grid"] = case
    cases["head, noisy, 32²"] = simulate("head", noise=NOISE)
    cases["head, 360 views"] = simulate("head", "clinical", views=360)
    for name, case in cases.items():
        scan = (case.truth[None], case.sinogram[None], case.projector)
        yield name, f"{(scores(*scan, prior=prior) - scores(*scan))[0]:+.2f}"
    for name, keys in list(CONDITIONS.items())[:3]:
        objects = held_out(subjects="object*", **keys)[1]
        gain = scores(*objects, prior=prior) - scores(*objects)
        yield f"Cement / nerves, {name}", " / ".join(f"{each:+.2f}" for each in gain)
    measured = [("tooth.h5", 6, {"slices": 0}), ("tooth.h5", 6, {"slices": 0, "binning": 4})]
    measured += [(f"htc2022/htc2022_t{disc}_full.mat", 24, {"binning": 2}) for disc in "abcd"]
    for file, stride, keys in measured:
        case = withhold(qct.load_scan(data_folder() / file, **keys), f"::{stride}")
        found = compare({file: case}, ["qubo", {"name": "qubo", "prior": prior}])
        default, learned = (row["withheld_error"] for row in found.rows)
        yield f"{file} {keys}, withheld views", f"{20 * math.log10(default / learned):+.2f}"


def volumes(prior: str) -> Rows:
    for name, (truth, y, geometry) in (("Stack", stack_case()), ("Cone", cone_case())):
        A = qct.Projector(geometry, "strip")
        images = (qct.reconstruct(y, A, volume=True, prior=own).image for own in (None, prior))
        yield name, *(f"{psnr(image, truth):.2f}" for image in images)


def cost(prior: str) -> Rows:
    _, sinograms, A = clinical(512, 60)
    qct.reconstruct(sinograms[0], A, rounds=1, prior=prior)  # compile
    for y in sinograms:
        default, learned = (
            timed(lambda y=y, p=own: qct.reconstruct(y, A, prior=p))[1] for own in (None, prior)
        )
        yield f"{default:.1f}", f"{learned:.1f}", f"{learned / default:.1f}"


def inserts(prior: str) -> Rows:
    """The share of an insert's contrast that comes back, from two scans with the same noise."""
    down, across = torch.meshgrid(*[torch.arange(512.0)] * 2, indexing="ij")
    shapes = {
        "Lesion, 3 pixels wide, +100 HU": (lambda u, v: torch.hypot(u, v) < 6, 100),
        "Lesion, 3 pixels wide, +400 HU": (lambda u, v: torch.hypot(u, v) < 6, 400),
        "Lesion, 6 pixels wide, +100 HU": (lambda u, v: torch.hypot(u, v) < 12, 100),
        "Crack, ½ by 12 pixels, −1000 HU": (lambda u, v: (u.abs() < 1) & (v.abs() < 24), -1000),
    }
    files = sorted((data_folder() / "slices").glob("*.dcm"))
    for name, (shape, contrast) in shapes.items():
        random, pairs = np.random.default_rng(0), []
        for image in map(load_image, files * 4):
            # In soft tissue, so that the image's range and with it its grey levels stay.
            tissue = functional.avg_pool2d((image.abs() < 150).float()[None], 33, 1, 16)[0] > 0.97
            row, col = divmod(int(random.choice(np.flatnonzero(tissue))), 512)
            turn = random.uniform(0, math.pi)
            place = torch.complex(across - col, down - row) * complex(
                math.cos(turn), math.sin(turn)
            )
            marked = (image + contrast * shape(place.real, place.imag)).clamp(min=image.min())
            pairs += [simulate(each, "clinical") for each in (image, marked)]
        truths, y = (
            torch.stack(layer)
            for layer in zip(*((c.truth, c.sinogram) for c in pairs), strict=True)
        )
        insert, cells = truths[1::2] - truths[::2], []
        for own in (None, prior):
            images = qct.reconstruct(y, pairs[0].projector, prior=own).image
            shares = ((images[1::2] - images[::2]) * insert).sum((1, 2)) / insert.square().sum(
                (1, 2)
            )
            cells.append(f"{shares.mean():.0%} ({shares.min():.0%} to {shares.max():.0%})")
        yield name, *cells


def shapes(prior: str) -> Rows:
    """Generated objects that training never drew. Each row has the same ones."""
    for count, keys in (
        (2, {"arc": 30}),
        (2, {"arc": 60}),
        (2, {"arc": 180, "views": 6}),
        (3, {"arc": 60}),
    ):
        random = np.random.default_rng(2026)
        levels = random_levels(random, count)
        objects = [random_object(256, random, levels) for _ in range(8)]
        cases = [simulate(each, "clinical", beam="parallel", **keys) for each in objects]
        scales = torch.stack([each.max() / 255 for each in objects])[:, None, None]
        truths, y = (
            torch.stack(layer) * scales
            for layer in zip(*((c.truth, c.sinogram) for c in cases), strict=True)
        )
        labels, cells = (truths[..., None] - torch.tensor(levels)).abs().argmin(-1), []
        for own in (None, prior):
            result = qct.reconstruct(
                y, cases[0].projector, materials=levels, prior=own, uncertainty=True
            )
            wrong, doubt = result.labels != labels, 1 - result.probability
            cells += [
                f"{wrong.float().mean():.2%}",
                f"{doubt.mean():.2%}",
                f"{(doubt[wrong] > 0.1).float().mean():.0%}",
            ]
        yield f"{count} materials, {keys}", *cells


_BOTH = [f"{data}: {{}}" for data in ("slices/", "corpus/test")]
PARTS = {
    "gains": (gains, ["Scan", *(d.format(c) for d in _BOTH for c in ("dB", "gain (least)"))]),
    "error_bars": (
        error_bars,
        ["Scan", "Prior", *(d.format(c) for d in _BOTH for c in ("within 2σ", "rank (lead)"))],
    ),
    "others": (others, ["Scan", "Gain, dB"]),
    "volumes": (volumes, ["Case", "Default", "With the prior"]),
    "cost": (cost, ["Default at 512², seconds", "With the prior", "Ratio"]),
    "inserts": (inserts, ["Insert", "Default", "With the prior"]),
    "shapes": (
        shapes,
        [
            "Scan",
            *(f"{p}: {c}" for p in ("Without", "With") for c in ("wrong", "expected", "doubted")),
        ],
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--prior", default="builtin")
    asked = parser.parse_args()
    warnings.simplefilter("once")
    for part in asked.parts or PARTS:
        rows, header = PARTS[part]
        print_table(header, rows(asked.prior))
