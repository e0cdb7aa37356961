"""The detector on which a volume's footprints split into a fan's and a run of rows.

Its rows are parallel to the orbit. A tilted detector's rays are interpolated from it, by cubics:
the rounds would undo a linear interpolation's blur, and ring. All rays are folded.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.kernels.blockwise import blockwise
from qct_torch.operators.matrix.sparse_matrix import sparse_pair, times

_MOST_SIZE = 1.25**2  # of a ray's shares together, which sum to 1


def cubic_shares(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four samples around each place, along a new last axis, with Catmull and Rom's weights."""
    near = np.floor(places)[..., None] + np.arange(-1, 3)
    apart = np.abs(near - places[..., None])
    inner, outer = (1.5 * apart - 2.5) * apart**2 + 1, (1 - apart) * (2 - apart) ** 2 / 2
    return near, np.where(apart < 1, inner, outer)


class Upright:
    def __init__(self, real: Any) -> None:
        self.real = self.geometry = real
        self._pairs: dict[Any, Any] = {}
        self.is_tilted = bool(getattr(real, "tilt", 0))
        if self.is_tilted:
            places = self._places()
            low = [math.floor(place.min()) - 1 for place in places]
            bins, rows = (math.floor(p.max()) + 3 - at for p, at in zip(places, low, strict=True))
            across, up = (centre % 1 - at for centre, at in zip(self._centres, low, strict=True))
            offsets = {"offset": across - (bins - 1) / 2, "row_offset": up - (rows - 1) / 2}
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
        rays = blockwise(torch.mul, rays, self.slant.to(rays))
        return times(self._pair(rays).matrix, rays) if self.is_tilted else rays

    def spread(self, rays: Tensor, power: int = 1) -> Tensor:
        """The transpose of `measured`, with the slant to this power.

        With a power of 2 the rays are weights, and get each share's size: that bounds the misfit.
        """
        rays = times(self._pair(rays, power == 2).transpose, rays) if self.is_tilted else rays
        return blockwise(torch.mul, rays, self.slant.to(rays) ** power)

    def uncancelled(self, rays: Tensor, back: bool = False) -> Tensor:
        """Interpolates by the shares' sizes, scaled so that level rays never grow."""
        pair = self._pair(rays, sizes=True)
        return times(pair.transpose if back else pair.matrix, rays) / _MOST_SIZE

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

    @property
    def _centres(self) -> tuple[float, float]:
        """The real bin and row of the central ray."""
        return (self.real.bins - 1) / 2 + self.real.offset, self.real.axial[1]

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the real rays fall, in upright bins and rows.

        The two grids coincide around the central ray, so a slight tilt blurs only slightly.
        """
        real, (cos, sin) = self.real, (math.cos(self.real.tilt), math.sin(self.real.tilt))
        column, row = self._centres
        across = (np.arange(real.bins)[:, None] - column) * real.bin_size
        up = (np.arange(real.detector_rows) - row) * real.row_size
        return (
            (across * cos - up * sin) / real.bin_size + column % 1,
            (up * cos + across * sin) / real.row_size + row % 1,
        )

    @cached_property
    def _interpolation(self) -> Any:
        from scipy import sparse

        places = np.stack([place.ravel() - math.floor(place.min()) + 1 for place in self._places()])
        near, (across, up) = cubic_shares(places)
        height = self.geometry.detector_rows
        rays = (near[0, :, :, None] * height + near[1, :, None]).astype(np.int32).ravel()
        shares, shape = across[:, :, None] * up[:, None], (len(up), self.geometry.bins * height)
        return sparse.csr_matrix((shares.ravel(), rays, np.arange(0, len(rays) + 1, 16)), shape)

    def _pair(self, like: Tensor, sizes: bool = False) -> Any:
        if (key := (like.device, like.dtype, sizes)) not in self._pairs:
            matrix = abs(self._interpolation) if sizes else self._interpolation
            self._pairs[key] = sparse_pair(matrix, like.device, like.dtype)
        return self._pairs[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pairs": {}}  # sparse tensors do not survive a copy
