"""The scan, the units and the files of LoDoPaB-CT (Leuschner et al., 2021)."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.checks import positive, whole
from qct_torch.config import load_config
from qct_torch.data.case import Case
from qct_torch.data.images import AIR_HU, is_in_hounsfield
from qct_torch.data.protocol import Protocol
from qct_torch.geometry import ParallelBeam
from qct_torch.operators.projector import Projector

_WIDTH = 0.26  # metres
_WHOLE_SIDE, _SIDE, _FINE_SIDE, _VIEWS = 512, 362, 1000, 1000
# Attenuation per metre: of water, for each HU, and the one that is 1 in an image.
_WATER, _BY_HU, _DENSEST = 20.0, 0.01998, 81.35858
_LEAST_COUNT = 0.1
_STAND_IN_HU = 1500  # the brightest value of an image that is not in HU
_FREE_KEYS = ("size", "views", "bins", "photons", "kernel", "backend", "data_range")


class LodopabScanner:
    """A number of views that divides 1,000 takes every k-th of the data set's, with its noise."""

    def __init__(self, protocol: Protocol) -> None:
        usual = Protocol(**load_config("case", "lodopab"))
        changed = [key for key, value in vars(protocol).items() if value != getattr(usual, key)]
        if fixed := [key for key in changed if key not in _FREE_KEYS]:
            raise ValueError(
                f"case=lodopab fixes {', '.join(fixed)}. It takes only {', '.join(_FREE_KEYS)}"
            )
        side, views = whole("size", protocol.size, 2), whole("views", protocol.views)
        self.protocol, self.photons = protocol, positive("photons", protocol.photons)
        self.stride = 1 if _VIEWS % views else _VIEWS // views
        bins = protocol.bins or math.ceil(side * math.sqrt(2)) + 1
        geometry = ParallelBeam(
            shape=(side, side),
            angles=((np.arange(views * self.stride) + 0.5) / (views * self.stride) - 0.5) * math.pi,
            bins=bins,
            bin_size=_WIDTH * math.sqrt(2) / bins,
            pixel_size=_WIDTH / side,
        )
        scanned = geometry.with_views(slice(None, None, self.stride))
        self.projector = Projector(scanned, protocol.kernel, protocol.backend)
        fine = round(side * _FINE_SIDE / _SIDE)
        self.fine = Projector(
            replace(geometry, shape=(fine, fine), pixel_size=_WIDTH / fine), "strip"
        )

    def scan(self, original: Tensor, random: np.random.Generator) -> Case:
        if original.ndim != 2:
            raise ValueError(f"case=lodopab takes one slice, not {tuple(original.shape)}")
        if not is_in_hounsfield(original):
            low, high = original.aminmax()
            original = AIR_HU + (original - low) / (high - low) * (_STAND_IN_HU - AIR_HU)
        margin = (_WHOLE_SIDE - _SIDE) // 2
        values = _resized(original, (_WHOLE_SIDE,) * 2)[margin:-margin, margin:-margin].T
        values = values + torch.from_numpy(random.uniform(0, 1, values.shape))
        truth = ((_WATER + _BY_HU * values) / _DENSEST).clamp(0, 1).float()
        truth = _resized(truth, self.projector.geometry.shape)
        rays = self.fine(_resized(truth, self.fine.geometry.shape)).double().numpy()
        counts = random.poisson(self.photons * np.exp(-_DENSEST * rays)).clip(_LEAST_COUNT)
        measured = np.log(self.photons / counts[:: self.stride]) / _DENSEST
        return self.case(truth, torch.from_numpy(measured).float())

    def case(self, truth: Tensor, sinogram: Tensor) -> Case:
        """The rays' weights are their counts."""
        counts = (-_DENSEST * sinogram).exp()
        ranges = self.protocol.data_range, _DENSEST / _BY_HU
        return Case(truth, sinogram, self.projector, counts / counts.mean(), *ranges)

    def read(self, observations: Path, truths: Path, index: int) -> Case:
        """One sample of the data set's own files."""
        with _data(observations) as rays, _data(truths) as images:
            sinogram, truth = (torch.tensor(part[index]).float() for part in (rays, images))
        geometry = self.projector.geometry
        shapes = (geometry.views * self.stride, geometry.bins), geometry.shape
        if (found := (tuple(sinogram.shape), tuple(truth.shape))) != shapes:
            raise ValueError(
                f"{observations} and {truths} hold samples of the shapes {found}, and this case "
                f"needs {shapes}. views= must divide {_VIEWS}"
            )
        return self.case(truth, sinogram[:: self.stride])


def observations_in(path: Path) -> list[Path]:
    """The data set's files of sinograms in a folder, or the one that `path` is."""
    pattern = "observation*.h*5"
    return sorted(path.glob(pattern)) if path.is_dir() else [path] * path.match(pattern)


def filled_places(observations: Path, truths: Path) -> list[int]:
    """The last file of a part may be filled up with blank samples."""
    with _data(observations) as rays, _data(truths) as images:
        if len(rays) != len(images):
            raise ValueError(f"{observations} has {len(rays)} samples, and {truths} {len(images)}")
        return [index for index, image in enumerate(images) if np.ptp(image) > 0]


@contextmanager
def _data(path: Path) -> Iterator[Any]:
    import h5py

    if not path.is_file() or not h5py.is_hdf5(path):
        raise ValueError(f"{path} is missing, or no HDF5 file")
    with h5py.File(path, "r") as file:
        if getattr(file.get("data"), "ndim", 0) != 3:
            raise ValueError(f"{path} lacks LoDoPaB's dataset `data` of (samples, rows, cols)")
        yield file["data"]


def _resized(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    shrinks = shape[0] < len(image)
    return functional.interpolate(image[None, None], shape, mode="bilinear", antialias=shrinks)[
        0, 0
    ]
