"""Rows that are made of their neighbours: those of a leaning axis, and dead ones."""

import math
from collections.abc import Mapping

import numpy as np

from qct_torch.operators.upright import cubic_shares
from qct_torch.scans.intensities import SliceRays


class Lean:
    """Turns a parallel beam's frames about the axis' middle, so that it stands upright.

    Args:
        aspect: A row's height over a bin's width.
    """

    def __init__(self, tilt: float, column: float, frame: tuple[int, int], aspect: float) -> None:
        self.tilt, self.column, self.frame, self.aspect = tilt, column, frame, aspect

    def rows_for(self, row: int) -> range:
        near, _ = self._taps(row)
        return range(int(near[0].min()), int(near[0].max()) + 1)

    def upright(self, row: int, finished: Mapping[int, SliceRays]) -> SliceRays:
        """Each ray keeps the weight of the nearest measured one."""
        near, shares = self._taps(row)
        values, weights = np.zeros((2, *next(iter(finished.values())).values.shape))
        nearest = np.take_along_axis(near, shares.argmax(2)[..., None], 2)[..., 0]
        for source in self.rows_for(row):
            rays, own = finished[source], (shares[0] * (near[0] == source)).sum(1)
            bins = np.flatnonzero(own)
            taps = own[bins, None] * shares[1, bins]
            values[:, bins] += np.einsum("vbt,bt->vb", rays.values[:, near[1, bins]], taps)
            weights[:, nearest[0] == source] = rays.weights[:, nearest[1, nearest[0] == source]]
        return SliceRays(values, weights)

    def _taps(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The stored rows and bins around each ray, and their shares, as (2, bins, 4)."""
        (rows, bins), cos, sin = self.frame, math.cos(self.tilt), math.sin(self.tilt)
        across, up = np.arange(bins) - self.column, (row - (rows - 1) / 2) * self.aspect
        places = (
            (rows - 1) / 2 + (up * cos - across * sin) / self.aspect,
            self.column + across * cos + up * sin,
        )
        near, shares = cubic_shares(np.stack(places))
        return near.clip(0, np.reshape(self.frame, (2, 1, 1)) - 1).astype(int), shares


def between(below: SliceRays, above: SliceRays, share: float) -> SliceRays:
    """A row that lies this `share` of the way from one to the other."""
    values = below.values + share * (above.values - below.values)
    return SliceRays(values, np.minimum(below.weights, above.weights))
