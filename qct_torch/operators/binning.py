"""Coarser copies of a scan: joined bins and rows, larger pixels, and the way back."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.geometry import ConeBeam, Geometry

G = TypeVar("G", bound=Geometry)


def joined(count: int, size: float, offset: float, group: int) -> tuple[int, float, float]:
    """A line of cells in groups. The last may be short, which moves the line's middle."""
    return math.ceil(count / group), size * group, (offset - -count % group / 2) / group


def binned(scan: G, pixels: int, bins: int, rows: int = 1) -> G:
    """The scan with so many pixels, bins and rows joined along each side.

    A stack keeps its slices, since no ray joins them.
    """
    shape = [math.ceil(side / pixels) for side in scan.shape]
    line = joined(scan.bins, scan.bin_size, scan.offset, bins)
    keys: dict[str, Any] = dict(zip(("bins", "bin_size", "offset"), line, strict=True))
    keys["blur"] = scan.blur / bins
    keys["shifts"] = scan.shifts and [(up / rows, across / bins) for up, across in scan.shifts]
    if isinstance(scan, ConeBeam):
        line = joined(scan.detector_rows, scan.row_size, scan.row_offset, rows)
        keys |= zip(("detector_rows", "row_size", "row_offset"), line, strict=True)
        keys["slice_offset"] = scan.slice_offset / pixels
    else:
        shape[:-2] = scan.shape[:-2]
    return replace(scan, shape=tuple(shape), pixel_size=scan.pixel_size * pixels, **keys)


def pooled(rays: Tensor, bins: int, rows: int = 1) -> Tensor:
    """The sums of the rays that `binned` joins."""
    for axis, group in ((-1, bins), (-3, rows))[: 1 + (rows > 1)]:
        line = rays.movedim(axis, -1)
        line = functional.pad(line, (0, -line.shape[-1] % group))
        rays = line.unflatten(-1, (-1, group)).sum(-1).movedim(-1, axis)
    return rays


def pooled_mean(rays: Tensor, weights: Tensor, bins: int, rows: int = 1) -> Tensor:
    """Their means, over those that were measured."""
    measured = (weights > 0).to(rays)
    return pooled(rays * measured, bins, rows) / pooled(measured, bins, rows).clamp(min=1)


def resampled(images: Tensor, source: Geometry, target: Geometry) -> Tensor:
    """Linear interpolation between two grids with one centre."""
    if (source.shape, source.pixel_size) == (target.shape, target.pixel_size):
        return images
    for axis in (-2, -1) if source.slices == target.slices else (-3, -2, -1):
        count, last = target.shape[axis], source.shape[axis] - 1
        places = torch.arange(count, device=images.device) - (count - 1) / 2
        places = (places * target.pixel_size / source.pixel_size + last / 2).clamp(0, last)
        share = places.frac().to(images.dtype).view(-1, *[1] * (-1 - axis))
        near, far = (images.index_select(axis, at.long()) for at in (places, places.ceil()))
        images = near + share * (far - near)
    return images
