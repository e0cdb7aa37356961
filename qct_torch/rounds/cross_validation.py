"""Cross-validation: does an image predict views that it was not fitted to?"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.ramp import coverage
from qct_torch.operators.tensors import total
from qct_torch.qubo.data_term import DataTerm

_ONE_IN = 8  # views
_LEAST_VIEWS, _MOST_VIEWS = 2, 32


class BestStep(NamedTuple):
    """The multiple of a change that predicts best, and its standard error, by slice."""

    best: Tensor
    error: Tensor


class Judge:
    """It withholds whole views, since the noise of neighbouring bins is correlated.

    Projection hides fine detail. With the ramp filter's weight on each frequency, an error in the
    withheld views counts as it does in the image.
    """

    def __init__(self, data: DataTerm, sinogram: Tensor, views: list[int]) -> None:
        self.projector = data.projector.with_views(views)
        self.views = views
        self.sinogram, self.gains = sinogram[..., views, :], data.weights[..., views, :].sqrt()

    def take(self, sinogram: Tensor, slices: Tensor) -> None:
        """Judge these slices by other rays from now on."""
        self.sinogram = sinogram[..., self.views, :].where(slices, self.sinogram)

    def step(self, image: Tensor, change: Tensor) -> BestStep:
        """Along `change` from `image`."""
        missed = self._sharpened(self.sinogram - self.projector.project(image))
        moved = self._sharpened(self.projector.project(change))
        size, products = total(moved * moved), missed * moved
        step = (total(products), total(products * products).sqrt())
        return BestStep(*((part / size).nan_to_num(0, 0, 0).to(image) for part in step))

    def prefers(self, rival: Tensor, image: Tensor) -> Tensor:
        """For which slices `rival` predicts better, beyond doubt."""
        step = self.step(image, rival - image)
        return step.best - 2 * step.error > 1 / 2

    def _sharpened(self, rays: Tensor) -> Tensor:
        bins, lines = rays.shape[-1], (self.gains * rays).double()
        ramp = torch.fft.rfftfreq(2 * bins, device=rays.device) + 1 / (2 * bins)
        return torch.fft.irfft(torch.fft.rfft(lines, 2 * bins) * ramp.sqrt())


def withheld_views(geometry: Geometry) -> list[int]:
    """Evenly over the angles, and never the ends of an arc. A scan of very few can spare none."""
    if geometry.views < _ONE_IN:
        return []
    count = min(max(_LEAST_VIEWS, round(geometry.views / _ONE_IN)), _MOST_VIEWS)
    places = np.arange(geometry.views)
    if geometry.is_known:
        turn = coverage(geometry)
        places = np.mod(geometry.angles, 2 * np.pi) if turn.closed else turn.positions
    order = np.argsort(places, kind="stable")
    return sorted(order[((np.arange(count) + 0.5) * geometry.views / count).astype(int)].tolist())
