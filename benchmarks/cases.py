"""The noisy clinical cases. QCT_DATA names the folder of public scans."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import tifffile
import torch

import qct_torch as qct
from qct_torch.config import load_config
from qct_torch.data import simulate
from qct_torch.data.images import AIR_HU, as_image
from qct_torch.data.protocol import Protocol
from qct_torch.data.simulation import Scanner

SLICES = ("abdomen", "chest", "head")
NOISE = 0.002

Scans = tuple[torch.Tensor, torch.Tensor, qct.Projector]  # truths, sinograms and their projector


def data_folder() -> Path:
    return Path(os.environ.get("QCT_DATA") or sys.exit("Set QCT_DATA to the folder of scans"))


def clinical(size: int, views: int, arc: float = 360, noise: float = NOISE) -> Scans:
    """Truths and sinograms of the three slices, as `case=clinical` makes them."""
    truths, sinograms, projector = _clean(size, views, arc)
    draws = torch.randn(sinograms.shape, generator=torch.Generator().manual_seed(0))
    return truths, sinograms + noise * sinograms.amax((1, 2), keepdim=True) * draws, projector


@cache
def _clean(size: int, views: int, arc: float) -> Scans:
    files = [data_folder() / "slices" / f"{name}.dcm" for name in SLICES]
    cases = [simulate(f, "clinical", size=size, views=views, arc=arc, noise=0) for f in files]
    truths, sinograms = zip(*((case.truth, case.sinogram) for case in cases), strict=True)
    return torch.stack(truths), torch.stack(sinograms), cases[0].projector


def held_out(size: int, views: int, subjects: str = "*", **keys: float) -> tuple[list[str], Scans]:
    """Like `clinical`, with names, for the middle slice of each subject that tuned nothing."""
    protocol = Protocol(**load_config("case", "clinical", size=size, views=views, **keys))
    scanner = cache(lambda factor: Scanner(protocol, (size, size), factor))
    files, cases = sorted((data_folder() / "corpus/test").glob(f"{subjects}.tif")), []
    for file in files:
        stack = tifffile.imread(file)
        stack = stack.reshape(-1, *stack.shape[-2:])
        side = min(stack.shape[1:])
        image = as_image(stack[len(stack) // 2, :side, :side]).clamp(min=AIR_HU)
        cases.append(scanner(max(1, round(side / size))).scan(image, np.random.default_rng(0)))
    truths, sinograms = zip(*((case.truth, case.sinogram) for case in cases), strict=True)
    names = [file.stem for file in files]
    return names, (torch.stack(truths), torch.stack(sinograms), cases[0].projector)
