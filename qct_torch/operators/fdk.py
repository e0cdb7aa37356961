"""Feldkamp, Davis and Kress's filtered backprojection of a cone beam, through the adjoint."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.geometry import ConeBeam
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import Ramp, bridged, secants
from qct_torch.operators.tensors import folded, unfolded
from qct_torch.operators.upright import Upright

_RAYS_PER_CHUNK = 2**24
_LEAST_COVER = 0.3  # of an upright ray by measured ones
_ROW_REACH = 2


def fdk(
    sinogram: Tensor, geometry: ConeBeam, weights: Tensor | None, margin: int, filter: str
) -> Tensor:
    """(volumes, rows, views, bins) to (volumes, slices, rows, cols), with a fan's weights."""
    rays, geometry = _upright(sinogram, geometry, weights)
    ramp = Ramp(geometry.plane, margin, filter, rays)
    # Voxels beyond the first or the last row see that row, not nothing.
    extra, rows = _missing_rows(geometry), geometry.detector_rows
    wider = replace(geometry, bins=ramp.wider.bins, detector_rows=rows + 2 * extra)
    # A view's strips add up to FDK's weight, 1 / depth², times this.
    density = _slant(wider, rays) * rays.new_tensor(secants(ramp.wider)) * geometry.axial[2]
    density *= geometry.pixel_size**2 * geometry.magnification / geometry.bin_size
    gains = (1 / density).movedim(0, -1).contiguous()

    def laid_out(part: Tensor) -> Tensor:
        """With the rows innermost, as the kernels take them."""
        lines = part.movedim(1, -1).contiguous()
        ends = (lines[..., [at]].expand(-1, -1, -1, extra) for at in (0, -1))
        return torch.cat([next(ends), lines, next(ends)], -1) * gains

    count, volumes = max(16, _RAYS_PER_CHUNK // density.numel() // 16 * 16), None
    for first in range(0, geometry.views, count):
        views = range(geometry.views)[first : first + count]
        filtered = torch.cat([*map(laid_out, ramp.parts(rays, views, _slant(geometry, rays)))], 1)
        part = Projector(wider.with_views(views), "strip").adjoint(filtered.movedim(-1, 1))
        volumes = part if volumes is None else volumes + part
    assert volumes is not None
    return volumes


def _slant(geometry: ConeBeam, like: Tensor) -> Tensor:
    return unfolded(Upright(geometry).slant[None], (geometry.detector_rows, 1, geometry.bins)).to(
        like
    )


def _upright(sinogram: Tensor, geometry: ConeBeam, weights: Tensor | None) -> tuple[Tensor, Any]:
    """The rays on a detector without tilt, with those that were not measured bridged."""
    detector = Upright(geometry)
    if not detector.is_tilted and (weights is None or weights.amin() > 0):
        return sinogram, geometry
    measured = torch.ones_like(sinogram[:1]) if weights is None else (weights > 0).to(sinogram)
    if detector.is_tilted:
        shape = detector.geometry.sinogram_shape
        sums, measured = (
            unfolded(detector.spread(folded(part), power=0), shape)
            for part in (sinogram * measured, measured)
        )
        sinogram = sums / measured.clamp(min=_LEAST_COVER)
        measured = measured > _LEAST_COVER
    return _bridged_both_ways(sinogram, (measured > 0).expand_as(sinogram)), detector.geometry


def _bridged_both_ways(sinogram: Tensor, measured: Tensor) -> Tensor:
    """Across the bins, but for dead rows and wide clusters, which are bridged across the rows."""
    along_bins = bridged(sinogram, measured)
    if measured.all():
        return along_bins
    is_wide = ~(measured.roll(1, -1) | measured.roll(-1, -1) | measured)
    is_wide = (is_wide | is_wide.roll(1, -1) | is_wide.roll(-1, -1)) & ~measured
    if not is_wide.any():
        return along_bins
    by_row = measured.movedim(1, -1)
    along_rows = bridged(sinogram.movedim(1, -1), by_row).movedim(-1, 1)
    near = functional.max_pool1d(
        by_row.flatten(0, -2).to(sinogram), 2 * _ROW_REACH + 1, 1, _ROW_REACH
    )
    has_rows = near.view(by_row.shape).movedim(-1, 1) > 0
    is_dead = ~measured.any(-1, keepdim=True)
    return torch.where(is_wide & (has_rows | is_dead), along_rows, along_bins)


def _missing_rows(geometry: ConeBeam) -> int:
    slice_centre, row_centre, slope, convergence = geometry.axial
    nearest = 1 - convergence * geometry.side * geometry.pixel_size / 2
    ends = (z - slice_centre for z in (-0.5, geometry.shape[0] - 0.5))
    rows = [row_centre + end * slope / depth for end in ends for depth in (nearest, 2 - nearest)]
    beyond = max(0, -min(rows), max(rows) + 1 - geometry.detector_rows)
    return min(geometry.detector_rows, math.ceil(beyond))
