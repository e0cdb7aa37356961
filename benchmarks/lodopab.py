"""LoDoPaB-CT's protocol (Leuschner et al.) on two slices: python benchmarks/lodopab.py"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
import torch
from cases import data_folder
from common import print_table
from torch import Tensor
from torch.nn import functional

import qct_torch as qct

SUBJECTS = ("chest_lungdx0002", "abdomen_crlm1006")
_WIDTH, _SIDE, _FINE_SIDE, _VIEWS, _BINS = 0.26, 362, 1000, 1000, 513  # the width in metres
_PHOTONS, _DENSEST = 4096, 81.35858  # per metre
GEOMETRY = qct.ParallelBeam(
    shape=(_SIDE, _SIDE),
    angles=(np.arange(_VIEWS) + 0.5) * math.pi / _VIEWS - math.pi / 2,
    bins=_BINS,
    bin_size=_WIDTH * math.sqrt(2) / _BINS,
    pixel_size=_WIDTH / _SIDE,
)


def low_dose_scan(hounsfield: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """The truth, the line integrals and the counts of a 512×512 slice."""
    random = np.random.default_rng(0)
    values = hounsfield[75:437, 75:437].T + random.uniform(0, 1, (_SIDE, _SIDE))
    truth = torch.tensor(((20 + 0.01998 * values) / _DENSEST).clip(0, 1)).float()
    fine = functional.interpolate(truth[None, None], _FINE_SIDE, mode="bilinear")[0, 0]
    scanner = replace(GEOMETRY, shape=fine.shape, pixel_size=_WIDTH / _FINE_SIDE)
    rays = qct.Projector(scanner, "strip")(fine).double().numpy()
    counts = torch.tensor(random.poisson(_PHOTONS * np.exp(-_DENSEST * rays))).clamp(min=0.1)
    return truth, (_PHOTONS / counts).log().float() / _DENSEST, counts.float()


def score(image: Tensor, truth: Tensor) -> float:
    """PSNR over the truth's own range."""
    return float(
        20 * torch.log10((truth.max() - truth.min()) / (image - truth).square().mean().sqrt())
    )


def rows() -> Iterator[tuple[Any, ...]]:
    stacks = (tifffile.imread(data_folder() / f"corpus/test/{name}.tif") for name in SUBJECTS)
    scans = [low_dose_scan(stack[len(stack) // 2]) for stack in stacks]
    truths, sinograms, counts = map(torch.stack, zip(*scans, strict=True))
    for stride in (5, 1):
        A = qct.Projector(GEOMETRY.with_views(slice(None, None, stride)), "strip")
        y, weights = sinograms[:, ::stride], counts[:, ::stride]
        results = (
            qct.reconstruct(y, A, "fbp", filter="hann"),
            qct.reconstruct(y, A),
            qct.reconstruct(y, A, weights=weights),
            qct.reconstruct(y, A, weights=weights, prior="builtin"),
        )
        scores = (map(score, result.image, truths) for result in results)
        yield A.geometry.views, *(", ".join(f"{each:.2f}" for each in pair) for pair in scores)


if __name__ == "__main__":
    print_table(("Views", "`fbp`", "`qubo`", "With counts as weights", "And the prior"), rows())
