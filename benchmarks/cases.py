"""The noisy clinical cases. QCT_DATA names the folder of public scans."""

import os
import sys
from functools import cache
from pathlib import Path

import torch

import qct_torch as qct
from qct_torch.data import simulate

SLICES = ("abdomen", "chest", "head")
NOISE = 0.002


def data_folder() -> Path:
    return Path(os.environ.get("QCT_DATA") or sys.exit("Set QCT_DATA to the folder of scans"))


def clinical(
    size: int, views: int, arc: float = 360, noise: float = NOISE
) -> tuple[torch.Tensor, torch.Tensor, qct.Projector]:
    """Truths and sinograms of the three slices, as `case=clinical` makes them."""
    truths, sinograms, projector = _clean(size, views, arc)
    draws = torch.randn(sinograms.shape, generator=torch.Generator().manual_seed(0))
    return truths, sinograms + noise * sinograms.amax((1, 2), keepdim=True) * draws, projector


@cache
def _clean(size: int, views: int, arc: float) -> tuple[torch.Tensor, torch.Tensor, qct.Projector]:
    files = [data_folder() / "slices" / f"{name}.dcm" for name in SLICES]
    cases = [simulate(f, "clinical", size=size, views=views, arc=arc, noise=0) for f in files]
    truths, sinograms = zip(*((case.truth, case.sinogram) for case in cases), strict=True)
    return torch.stack(truths), torch.stack(sinograms), cases[0].projector
