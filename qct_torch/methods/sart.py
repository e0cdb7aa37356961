"""SART, one view an iteration as in ASTRA."""

from functools import cache

import torch
from torch import Tensor

from qct_torch.operators.projector import Projector
from qct_torch.operators.sums import entry_sums


class Sart:
    """Runs SART on a batch, going on through the views from call to call.

    Rays of weight 0 are left out; other weights are not used.
    """

    def __init__(self, sinogram: Tensor, projector: Projector, weights: Tensor) -> None:
        self.sinogram = sinogram
        self.projector = projector
        self.used = (weights > 0).to(sinogram.dtype)
        if (self.used == self.used[:1]).all():
            self.used = self.used[:1]
        self.next_view = 0
        self._normalisers = cache(self._inverse_sums)

    def run(self, iterations: int, image: Tensor | None = None, clamp: bool = True) -> Tensor:
        if image is None:
            image = self.sinogram.new_zeros(len(self.sinogram), *self.projector.image_shape)
        for _ in range(iterations):
            index = self.next_view
            view, (by_ray, by_pixel) = self.projector.single_views[index], self._normalisers(index)
            residual = self.sinogram[..., index, None, :] - view.project(image)
            image = image + view.backproject(residual * by_ray) * by_pixel
            if clamp:
                image = image.clamp_(min=0)
            self.next_view = (index + 1) % self.projector.geometry.views
        return image

    def _inverse_sums(self, index: int) -> tuple[Tensor, Tensor]:
        view, used = self.projector.single_views[index], self.used[..., index, None, :]
        lengths, seen = entry_sums(view, used)
        return _inverse(lengths) * used, _inverse(seen)


def _inverse(sums: Tensor) -> Tensor:
    return torch.where(sums > 0, 1 / sums, 0)
