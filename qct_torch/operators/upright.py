"""The detector on which a volume's footprints split into a fan's and a run of rows.

Its rows are parallel to the orbit. A tilted detector's rays are interpolated from it. All rays are
folded: (..., views, bins * rows).
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.matrix.sparse_matrix import sparse_pair, times


class Upright:
    def __init__(self, real: Geometry) -> None:
        self.real: Any = real
        self.geometry: Any = real
        self.is_tilted = bool(getattr(real, "tilt", 0))
        if self.is_tilted:
            places = self._places()
            low = [math.floor(place.min()) for place in places]
            bins, rows = (math.floor(p.max()) + 2 - at for p, at in zip(places, low, strict=True))
            offsets = {"offset": -low[0] - (bins - 1) / 2, "row_offset": -low[1] - (rows - 1) / 2}
            self.geometry = replace(self.real, bins=bins, detector_rows=rows, tilt=0.0, **offsets)

    @cached_property
    def slant(self) -> Tensor:
        """Each ray's length over that of its shadow in the orbit's plane."""
        geometry = self.geometry
        _, row_centre, slope, convergence = geometry.axial
        up = (np.arange(geometry.sinogram_shape[0]) - row_centre) * geometry.pixel_size / slope
        across = np.arange(geometry.bins) - (geometry.bins - 1) / 2 - geometry.offset
        across *= geometry.bin_size / geometry.magnification
        tangents = up * convergence / np.hypot(1, across * convergence)[:, None]
        return torch.from_numpy(np.hypot(1, tangents).ravel())

    def measured(self, rays: Tensor) -> Tensor:
        """What the real detector reads of the kernels' projection."""
        rays = rays * self.slant.to(rays)
        return times(self._pair(rays).matrix, rays) if self.is_tilted else rays

    def spread(self, rays: Tensor, power: int = 1) -> Tensor:
        """The transpose of `measured`, with the slant to this power."""
        rays = times(self._pair(rays).transpose, rays) if self.is_tilted else rays
        return rays * self.slant.to(rays) ** power

    def measured_columns(self, columns: Any) -> Any:
        """`measured` for the columns of a sparse matrix."""
        from scipy import sparse

        view = sparse.diags_array(self.slant.numpy())
        view = self._interpolation @ view if self.is_tilted else view
        listed, count = columns.tocoo(), columns.shape[1]
        views, rays = np.divmod(listed.row, view.shape[1])
        by_view = sparse.csc_array((listed.data, (rays, views * count + listed.col)))
        by_view.resize(view.shape[1], self.real.views * count)
        listed = (view @ by_view).tocoo()
        views, own = np.divmod(listed.col, count)
        shape = (self.real.views * view.shape[0], count)
        return sparse.csc_array((listed.data, (views * view.shape[0] + listed.row, own)), shape)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the real rays fall, in upright bins and rows from the central ray."""
        real, (cos, sin) = self.real, (math.cos(self.real.tilt), math.sin(self.real.tilt))
        across = (np.arange(real.bins)[:, None] - (real.bins - 1) / 2 - real.offset) * real.bin_size
        up = (np.arange(real.detector_rows) - real.axial[1]) * real.row_size
        return (across * cos - up * sin) / real.bin_size, (up * cos + across * sin) / real.row_size

    @cached_property
    def _interpolation(self) -> Any:
        from scipy import sparse

        bins, rows = (place.ravel() - math.floor(place.min()) for place in self._places())
        height, corners = self.geometry.detector_rows, np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
        near = np.floor([bins, rows])[:, :, None] + corners[:, None]
        shares = (1 - np.abs(near - np.stack([bins, rows])[:, :, None])).prod(0)
        entries = (shares.ravel(), (near[0] * height + near[1]).astype(int).ravel())
        shape = (len(bins), self.geometry.bins * height)
        return sparse.csr_matrix((*entries, np.arange(0, shares.size + 1, 4)), shape)

    def _pair(self, like: Tensor) -> Any:
        return sparse_pair(self._interpolation, like.device, like.dtype)
