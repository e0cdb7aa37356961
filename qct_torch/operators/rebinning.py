"""Project onto a detector that a library can model, then pool its bins into the real ones."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qct_torch.geometry import Geometry


class Rebinning(NamedTuple):
    rays: Geometry
    pooling: sparse.csr_matrix | None  # from the bins of `rays` to the real ones, if they differ


def rebinning(geometry: Geometry, split: int, width: int, *, centred: bool) -> Rebinning:
    """Bins `split` times finer, `width` of which are averaged around each real bin's centre."""
    shift = geometry.offset if centred else 0.0
    if split == 1 and not shift:
        return Rebinning(geometry, None)
    bins = geometry.bins * split + math.ceil(2 * abs(shift) * split)
    offset = (geometry.offset - shift) * split
    rays = replace(geometry, bins=bins, bin_size=geometry.bin_size / split, offset=offset)
    centres = (np.arange(geometry.bins) - (geometry.bins - 1) / 2 - shift) * split
    starts = centres[:, None] + (bins - width) / 2
    fine = np.floor(starts) + np.arange(width + 1)
    overlap = np.minimum(fine + 1, starts + width) - np.maximum(fine, starts)
    ours, which = np.nonzero((overlap > 0) & (fine >= 0) & (fine < bins))
    entries = (overlap[ours, which] / width, (ours, fine[ours, which].astype(int)))
    return Rebinning(rays, sparse.csr_matrix(entries, shape=(geometry.bins, bins)))
