"""The stack case and the cone case: 45 noisy views of a chest, from a grid twice as fine."""

from dataclasses import replace

import numpy as np
import tifffile
import torch
from cases import NOISE, data_folder
from torch import Tensor
from torch.nn import functional

import qct_torch as qct

SCAN = {
    "angles": np.arange(45) * 2 * np.pi / 45,
    "bins": 384,
    "bin_size": 2.0,
    "source_distance": 512.0,
    "detector_distance": 512.0,
}
_CONE_RADIUS = 125


def stack_case() -> tuple[Tensor, Tensor, qct.FanBeam]:
    """The truth, 32 sinograms and their geometry."""
    fine, geometry = _chest(), qct.FanBeam(shape=(256, 256), **SCAN)
    A = qct.Projector(replace(geometry, shape=(512, 512), pixel_size=0.5), "strip")
    return _halved(fine), _noisy(A(fine.unflatten(0, (-1, 2)).mean(1))), geometry


def cone_case() -> tuple[Tensor, Tensor, qct.ConeBeam]:
    places = (torch.arange(512) - 255.5) / 2
    fine = _chest() * (torch.hypot(places, places[:, None]) <= _CONE_RADIUS)
    geometry = qct.ConeBeam(shape=(32, 256, 256), detector_rows=56, **SCAN)
    A = qct.Projector(replace(geometry, shape=tuple(fine.shape), pixel_size=0.5), "strip")
    return _halved(fine), _noisy(A(fine)), geometry


def _chest() -> Tensor:
    values = torch.from_numpy(tifffile.imread(data_folder() / "volumes/chest.tif")).float()
    values = values.clamp(min=-1000) + 1000
    return values * (255 / values.max())


def _halved(volume: Tensor) -> Tensor:
    return functional.avg_pool3d(volume[None], 2)[0]


def _noisy(rays: Tensor) -> Tensor:
    draws = torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))
    return rays + NOISE * rays.max() * draws
