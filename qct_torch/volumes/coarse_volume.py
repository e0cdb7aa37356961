"""A coarse volume that stands in for the slices which a slab's rays cross outside it.

It is also a better start for the slab than FDK is.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qct_torch.geometry import ConeBeam
from qct_torch.operators.binning import binned, pooled, pooled_mean, resampled
from qct_torch.operators.projector import Projector
from qct_torch.volumes.slab_plan import Slab

_CHUNK = 16  # slices, or binned rows, at a time
_SHARPENING = 0.15


@dataclass(frozen=True)
class Surroundings:
    """The slices and rows of `region`, with voxels `binning` times as large."""

    whole: ConeBeam
    region: Slab
    binning: int

    @property
    def geometry(self) -> ConeBeam:
        fine = self.whole.part(self.region.solved, self.region.rows)
        return binned(fine, self.binning, *self._pooled)

    def rays(self, read: Callable[[range], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """The sinogram and weights for `geometry`, from those that `read` gives for some rows."""
        bins, rows = self._pooled
        means, totals = [], []
        for chunk in _chunks(self.region.rows, rows * math.ceil(_CHUNK / rows)):
            sinogram, weights = read(chunk)
            means.append(pooled_mean(sinogram, weights, bins, rows))
            totals.append(pooled(weights, bins, rows))
        return torch.cat(means), torch.cat(totals)

    def projected(self, coarse: Tensor, slab: Slab, kernel: str) -> Tensor:
        """What the slices outside the slab add to its rays."""
        rays = coarse.new_zeros(len(slab.rows), self.whole.views, self.whole.bins)
        for chunk in (chunk for part in slab.rest for chunk in _chunks(part, _CHUNK)):
            try:
                geometry = self.whole.part(chunk, slab.rows)
            except ValueError:  # the rays pass these slices by
                continue
            rays += Projector(geometry, kernel)(self.fine(coarse, chunk))
        return rays

    @property
    def _pooled(self) -> tuple[int, int]:
        """The bins and the rows that a coarse voxel covers."""
        whole = self.whole
        shadow = self.binning * whole.pixel_size * whole.magnification
        return max(1, int(shadow / whole.bin_size)), max(1, int(shadow / whole.row_size))

    def fine(self, coarse: Tensor, slices: range) -> Tensor:
        """These slices of the whole cone's volume."""
        solved, last = self.region.solved, len(coarse) - 1
        places = coarse.new_tensor(slices) - (solved.start + solved.stop - 1) / 2
        places = (places / self.binning + last / 2).clamp(0, last)
        # The first and last coarse slices stick out, and what they hold belongs inside.
        gains = coarse.new_ones(len(coarse), 1, 1)
        gains[[0, -1]] = 1 / (1 - -len(solved) % self.binning / 2 / self.binning)
        near, far = (coarse[at] * gains[at] for at in (places.long(), places.ceil().long()))
        pages = near.lerp(far, places.frac()[:, None, None])
        return resampled(pages, self.geometry.plane, self.whole.plane)


def sharpened(coarse: Tensor) -> Tensor:
    """So that linear interpolation between its voxels is about as sharp as they are."""
    for axis in range(3):
        lines = coarse.movedim(axis, 0)
        bends = torch.cat([lines[:1], lines, lines[-1:]]).diff(n=2, dim=0)
        coarse = lines.sub(bends, alpha=_SHARPENING).movedim(0, axis)
    return coarse.contiguous()


def _chunks(whole: range, size: int) -> Iterator[range]:
    return (whole[first : first + size] for first in range(0, len(whole), size))
