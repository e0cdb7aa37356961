"""Quick slices of a scan, as a second witness of its flaws.

The moments see only the views' coarse shape, where one fault can pass for another. True shifts
also sharpen the slices, and a true hardening curve also flattens them.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.binning import binned, pooled_mean
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.operators.ramp import bridged
from qct_torch.operators.shifting import shifted_bins

_MOST_SIDE = 256
_NOISE_BLUR, _CUPPING_BLUR = 1.0, 1 / 64  # in pixels, and of the side
_SAME_MATERIAL, _LEAST_SHARE = 0.3, 0.25  # of the usual value, and of the object's pixels
_BENDINGS = np.linspace(0, 1, 101)


class Slices:
    """From a few detector rows, each taken for a scan in the orbit's plane."""

    def __init__(self, rows: tuple[Tensor, Tensor], geometry: Geometry) -> None:
        rays, weights = (own.detach().cpu() for own in rows)
        plane = geometry.plane.ideal
        self.binning = math.ceil(plane.bins / _MOST_SIDE)
        self.geometry = binned(plane, math.ceil(max(plane.shape) / _MOST_SIDE), self.binning)
        filled = bridged(rays.float(), weights > 0)
        self.rays = pooled_mean(filled, torch.ones_like(filled), self.binning)

    def haze(self, shifts: np.ndarray) -> float:
        """How widely the gradient is spread, once the views are moved back by so many bins."""
        slopes = np.hypot(*np.gradient(self._images(shifts, _NOISE_BLUR), axis=(1, 2)))
        return float(slopes.sum(dtype=float) / (np.linalg.norm(slopes) + 1e-30))

    def flattening(self, shifts: np.ndarray, top: float) -> float:
        """The c for which y + c y² / `top` makes the main material flattest. 0 if there is none."""
        blur = _CUPPING_BLUR * max(self.geometry.shape)
        plain, square = (self._images(shifts, blur, power) for power in (1, 2))
        is_object = plain > np.square(plain).sum() / np.abs(plain).sum() / 2
        if not is_object.any():
            return 0.0
        is_usual = np.abs(plain / np.median(plain[is_object]) - 1) < _SAME_MATERIAL
        reach = 2 * math.ceil(1.5 * blur) + 1
        inside = ndimage.minimum_filter(is_usual, (1, reach, reach), mode="constant")
        if inside.sum() < _LEAST_SHARE * is_object.sum():
            return 0.0
        every = 1 + inside.sum() // 4096
        values = plain[inside][::every] + np.outer(_BENDINGS / top, square[inside][::every])
        low, middle, high = np.quantile(values, [0.2, 0.5, 0.8], axis=1)
        return float(_BENDINGS[((high - low) / middle).argmin()])

    def _images(self, shifts: np.ndarray, blur: float, power: int = 1) -> np.ndarray:
        rays = self.rays
        if shifts.any():
            rays = shifted_bins(rays, torch.ones_like(rays), shifts / self.binning)[0]
        images = filtered_backprojection(rays**power, self.geometry)
        return ndimage.gaussian_filter(images.numpy(), (0, blur, blur))
