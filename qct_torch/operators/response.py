"""A detector's blur and its shifts from view to view, after any projector."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.kernels.lanes import slices_last
from qct_torch.operators.backend import Backend
from qct_torch.operators.shifting import lanczos

_BLUR_REACH = 3.5  # standard deviations


class _Filter(NamedTuple):
    """Along one axis, from an ideal detector that has a `margin` more at each end.

    Attributes:
        taps: (views, taps).
        firsts: For each view, the ideal cell under the first cell's first tap.
    """

    taps: np.ndarray
    firsts: np.ndarray
    margin: int

    @classmethod
    def of(cls, blur: float, shifts: np.ndarray) -> "_Filter":
        reach = math.ceil(_BLUR_REACH * blur)
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (blur or 1)) ** 2)
        taps, firsts = lanczos(-shifts) if shifts.any() else (1 + 0 * shifts[:, None], 0 * shifts)
        taps = np.stack([np.convolve(own, bell / bell.sum()) for own in taps])
        firsts = firsts.astype(int) - reach
        margin = int(max(-firsts.min(), firsts.max() + taps.shape[1] - 1))
        return cls(taps, firsts + margin, margin)

    def forward(self, rays: Tensor) -> Tensor:
        """Along the last axis of (..., views, cells)."""
        count = rays.shape[-1] - 2 * self.margin
        window = (
            rays.gather(-1, self._window(count, rays))
            if np.ptp(self.firsts)
            else rays[..., self.firsts[0] :]
        )
        result = torch.zeros_like(rays[..., :count])
        for at, tap in enumerate(rays.new_tensor(self.taps.T[..., None])):
            result.addcmul_(window[..., at : at + count], tap)
        return result

    def adjoint(self, rays: Tensor) -> Tensor:
        count = rays.shape[-1]
        window = rays.new_zeros(*rays.shape[:-1], count + self.taps.shape[1] - 1)
        for at, tap in enumerate(rays.new_tensor(self.taps.T[..., None])):
            window[..., at : at + count].addcmul_(rays, tap)
        result = rays.new_zeros(*rays.shape[:-1], count + 2 * self.margin)
        return result.scatter_(-1, self._window(count, rays), window)

    def _window(self, count: int, like: Tensor) -> Tensor:
        cells = self.firsts[:, None] + np.arange(count + self.taps.shape[1] - 1)
        return torch.from_numpy(cells).to(like.device).expand(*like.shape[:-1], -1)


class Response(Backend):
    """The rays are projected onto a larger, ideal detector, and the real one reads them there."""

    def __init__(self, geometry: Geometry, ideal: Callable[[Geometry], Backend]) -> None:
        scan: Any = geometry
        up, across = np.broadcast_to(scan.shifts or 0.0, (scan.views, 2)).T
        self.filters = {-1: _Filter.of(scan.blur, across)}
        larger = {"bins": scan.bins + 2 * self.filters[-1].margin}
        if scan.is_volume:
            self.filters[-3] = _Filter.of(scan.blur * scan.bin_size / scan.row_size, up)
            larger["detector_rows"] = scan.detector_rows + 2 * self.filters[-3].margin
        self.ideal = ideal(replace(scan.ideal, **larger))
        super().__init__(geometry, self.ideal.kernel)

    def forward(self, images: Tensor) -> Tensor:
        rays = self.ideal.forward(images)
        for axis, own in self.filters.items():
            rays = own.forward(rays.transpose(axis, -1)).transpose(axis, -1) if own.margin else rays
        return slices_last(rays)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        rays = sinograms.detach()
        for axis, own in self.filters.items():
            rays = own.adjoint(rays.transpose(axis, -1)).transpose(axis, -1) if own.margin else rays
        return self.ideal.adjoint(rays)

    def bytes_to_build(self, device: torch.device) -> float:
        return self.ideal.bytes_to_build(device)

    def require_memory(self) -> None:
        self.ideal.require_memory()

    def verify(self) -> None:
        self.ideal.verify()

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        return type(self)(geometry, lambda ideal: self.ideal.with_geometry(ideal, kernel))
