"""Jobs for some slices and detector rows of a volume, and the room that a long object needs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.operators.ramp import bin_positions, bridged, missing_angle
from qct_torch.rounds.job import Job

# From a detector row's number to its sinogram and weights, as (views, bins).
RowReader = Callable[[int], tuple[Tensor, Tensor]]

OVERLAP = 4  # slices on each side of those that are kept, across which the prior's pull fades
_JUDGED_ROWS = 8
_PROBED_ROWS = 8  # beyond each end of the volume
_FAINT = 0.02  # of the strongest row's mean, or of a row's highest value
_SIGNIFICANT = 5  # standard errors


def part_of(job: Job, slices: range, rows: range) -> Job:
    """`slices` may reach beyond the cone's volume, and a start image then repeats its ends."""
    geometry = job.projector.geometry
    assert isinstance(geometry, ConeBeam)
    sinogram, weights = (rays[:, rows.start : rows.stop] for rays in (job.sinogram, job.weights))
    start = None if job.start is None else job.start[:, np.clip(slices, 0, geometry.slices - 1)]
    projector = job.projector.with_geometry(geometry.part(slices, rows))
    return replace(job, sinogram=sinogram, weights=weights, projector=projector, start=start)


def judged_part(geometry: Geometry, read: RowReader) -> tuple[range, range]:
    """The slices and the few rows that cross them: nearest to the middle, of those with an object.

    A cone's middle is the orbit's plane.
    """
    slices = rows = range(geometry.slices)
    middle = len(slices) / 2
    if isinstance(geometry, ConeBeam):
        middle, rows = geometry.axial[1], geometry.rows_seeing(slices)
    probed = {*_spread(rows[0], rows[-1]), min(max(rows[0], round(middle)), rows[-1])}
    masses = {row: _shadow(*read(row))[0].mean() for row in sorted(probed)}
    full = max(masses.values()) / 2
    centre = min(masses, key=lambda row: (masses[row] < full, abs(row - round(middle))))
    first = max(0, min(centre - rows.start - _JUDGED_ROWS // 2, len(rows) - _JUDGED_ROWS))
    rows = rows[first : first + _JUDGED_ROWS]
    if isinstance(geometry, ConeBeam):
        return geometry.slices_seen(rows, corners=True), rows
    return rows, rows


def slices_needed(geometry: ConeBeam, read: RowReader) -> range:
    """The volume's slices, and those beyond it that the object may fill and the rays cross."""
    slice_centre, row_centre, slope, convergence = geometry.axial
    rows, read = range(geometry.detector_rows), cache(read)
    crossed = geometry.slices_seen(rows, corners=True, unbounded=True)
    lowest, highest = (
        next((row for row in order if read(row)[1].any()), 0) for order in (rows, rows[::-1])
    )
    strongest = max(_shadow(*read(row))[0].mean() for row in _spread(lowest, highest))

    def room(sign: int, end: float, outermost: int) -> float:
        """In slices, beyond this end."""
        height, clear = sign * (end - slice_centre), math.inf
        is_bounded = missing_angle(geometry.plane) <= 0
        first = row_centre + sign * height * slope  # no row before this one can prove anything
        for row in _spread(int(np.clip(first, lowest, highest)), outermost)[::-1]:
            (shadow, error), rise = _shadow(*read(row)), (sign * (row - row_centre) - 1) / slope
            if shadow.mean() > max(_FAINT * strongest, _SIGNIFICANT * error):
                radius = np.abs(bin_positions(geometry))[shadow > _FAINT * shadow.max()].max()
                if row == outermost or rise * (1 - np.sign(rise) * radius * convergence) > height:
                    return clear - height
                is_bounded = False
            elif is_bounded and rise > 0 and read(row)[1].any():
                # Each point is nearer than the axis in some view, so none is higher than this row.
                clear = rise + 2 / slope
        return 0

    below = min(-crossed.start, room(-1, -0.5, lowest)) if crossed.start < 0 else 0
    spare = crossed.stop - geometry.slices
    above = min(spare, room(1, geometry.slices - 0.5, highest)) if spare > 0 else 0
    return range(-math.ceil(below), geometry.slices + math.ceil(above))


def long_part(geometry: Geometry, needed: range) -> tuple[range, range]:
    """The detector rows that see the volume or its margin, and what they cross of `needed`."""
    assert isinstance(geometry, ConeBeam)
    rows = geometry.rows_seeing(range(-OVERLAP, geometry.slices + OVERLAP))
    rows = rows or range(geometry.detector_rows)
    crossed = geometry.slices_seen(rows, corners=True, unbounded=True)
    first, stop = max(needed.start, crossed.start), min(needed.stop, crossed.stop)
    return range(min(0, first), max(geometry.slices, stop)), rows


def _shadow(sinogram: Tensor, weights: Tensor) -> tuple[np.ndarray, float]:
    """A row's mean view, and the standard error of that one's mean."""
    rays = bridged(sinogram.detach(), weights > 0).cpu().double()
    error = float(rays.diff().abs().median()) / math.sqrt(rays.numel()) if rays.shape[1] > 1 else 0
    return rays.mean(0).numpy(), error


def _spread(first: int, last: int) -> list[int]:
    return list(dict.fromkeys(torch.linspace(first, last, _PROBED_ROWS).round().int().tolist()))
