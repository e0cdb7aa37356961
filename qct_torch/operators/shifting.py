"""Move each view by a fraction of a bin or a row, with Lanczos' windowed sinc.

Rays are (rows, views, bins). A view that lies `shift` too high is read at each place + shift.
"""

import math

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.operators.ramp import bridged

_REACH = 4
_TAPS = np.arange(1 - _REACH, _REACH + 1)
_RAYS_AT_ONCE = 2**22


def lanczos(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The taps that read each view at its shift, and how far on the first one lies."""
    apart = _TAPS - shifts[:, None] % 1
    shares = np.sinc(apart) * np.sinc(apart / _REACH)
    return shares / shares.sum(1, keepdims=True), np.floor(shifts) + _TAPS[0]


def unshifted(rays: Tensor, weights: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """A batch of scans as they would be without the geometry's `shifts`."""
    (up, across), shape = np.transpose(geometry.shifts), rays.shape
    moved = shifted_bins(rays.flatten(0, -3), weights.flatten(0, -3), across)
    rays, weights = (own.reshape(shape) for own in moved)
    if not (isinstance(geometry, ConeBeam) and up.any()):
        return rays, weights
    rows = np.arange(count := geometry.detector_rows)
    scans = [shifted_rows(*own, up, rows, rows, count) for own in zip(rays, weights, strict=True)]
    return torch.stack([own[0] for own in scans]), torch.stack([own[1] for own in scans])


def rows_for(rows: np.ndarray, shifts: np.ndarray, count: int) -> np.ndarray:
    """Those of `count` rows that `shifted_rows` reads."""
    reach = np.arange(math.floor(shifts.min()) + _TAPS[0], math.floor(shifts.max()) + _REACH + 1)
    reach = np.union1d(reach, 0)  # the rows themselves are read too, for their counts
    return np.unique((rows[:, None] + reach).clip(0, count - 1))


def shifted_bins(rays: Tensor, weights: Tensor, shifts: np.ndarray) -> tuple[Tensor, Tensor]:
    bins = np.arange(rays.shape[-1])
    return _resampled(rays, weights, shifts, bins, bins, len(bins))


def shifted_rows(
    rays: Tensor,
    weights: Tensor,
    shifts: np.ndarray,
    held: np.ndarray,
    rows: np.ndarray,
    count: int,
) -> tuple[Tensor, Tensor]:
    """From the rows that are `held` to the `rows` that are asked for."""
    moved = _resampled(rays.transpose(0, 2), weights.transpose(0, 2), shifts, held, rows, count)
    return moved[0].transpose(0, 2), moved[1].transpose(0, 2)


def _resampled(
    rays: Tensor,
    weights: Tensor,
    shifts: np.ndarray,
    held: np.ndarray,
    asked: np.ndarray,
    count: int,
) -> tuple[Tensor, Tensor]:
    """Along the last axis. A ray keeps the weight of the nearest, and has none beyond the ends."""
    (taps, firsts), places = lanczos(shifts), asked + shifts[:, None]

    def read(values: Tensor, at: np.ndarray) -> Tensor:
        index = torch.from_numpy(np.searchsorted(held, at.clip(0, count - 1))).to(values.device)
        return values.gather(2, index.expand(len(values), -1, -1))

    moved = rays.new_zeros(*rays.shape[:2], len(asked))
    step = max(1, _RAYS_AT_ONCE // rays[:, 0].numel())
    for views in (slice(first, first + step) for first in range(0, len(shifts), step)):
        filled = bridged(rays[:, views], weights[:, views] > 0)
        for tap, share in enumerate(rays.new_tensor(taps[views].T[..., None])):
            moved[:, views] += share * read(filled, asked + firsts[views, None] + tap)
    is_inside = torch.from_numpy(np.abs(places - (count - 1) / 2) <= count / 2).to(rays.device)
    return moved, read(weights, places.round()) * is_inside
