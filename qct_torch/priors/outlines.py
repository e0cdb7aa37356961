"""Where an object ends on the sides that no view sees, from outlines that cast the same shadows.

The edges of the shadows are tangents to the object. Each known outline is turned, moved and scaled
to touch them, and votes by how well it does.
"""

import math

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.priors.noise import noise_level

_EDGE, _ABOVE_NOISE = 0.03, 5  # where a shadow begins: in shares of its peak, and in noise levels
_LEAST_TANGENTS, _MOST_VIEWS = 10, 32
# RMS distances from the tangents, in shares of the image's side: what is as good as none, and
# what an outline must beat to be more likely than one of no known kind.
_EXACT, _UNKNOWN = 7e-4, 2.5e-3
_FREEDOMS = 6  # neighbouring tangents say much the same
_VOTERS = 32


def beyond(
    outlines: Tensor, sinogram: Tensor, weights: Tensor, scan: Geometry, grid: Geometry
) -> Tensor:
    """The probability that each pixel of `grid` lies outside the object, for one slice.

    Args:
        outlines: (count, directions): each one's radius at evenly spaced angles.
    """
    normals, heights = _tangents(sinogram.cpu(), weights.cpu(), scan)
    outlines, (rows, cols) = outlines.cpu().double(), grid.shape
    if len(normals) < _LEAST_TANGENTS or not outlines.any():
        return sinogram.new_zeros(grid.shape)
    directions = outlines.shape[1]
    turns = torch.arange(directions) * math.tau / directions
    reach = torch.stack([(radii * (turns - turns[:, None]).cos()).amax(1) for radii in outlines])
    reach = _around(reach, normals - turns[:, None]).flatten(0, 1)

    shifts = torch.stack([normals.cos(), normals.sin()])
    solved = torch.linalg.pinv(shifts)
    own, measured = (lines - lines @ solved @ shifts for lines in (reach, heights))
    sizes = own @ measured / own.square().sum(1)
    errors = (measured - sizes[:, None] * own).square().mean(1)
    errors = errors / (max(grid.shape) * grid.pixel_size) ** 2
    odds = (_UNKNOWN**2 / (errors + _EXACT**2)) ** (_FREEDOMS / 2) / len(errors)
    shares = odds.cumsum(0) / (1 + odds.sum())
    voters = torch.searchsorted(shares, (torch.arange(_VOTERS).double() + 0.5) / _VOTERS)

    x, y = ((torch.arange(side) - (side - 1) / 2) * grid.pixel_size for side in (cols, rows))
    votes = torch.zeros(grid.shape)
    for voter in voters[voters < len(shares)].tolist():
        across, up = (heights - sizes[voter] * reach[voter]) @ solved
        place = torch.complex(x - across, -y[:, None] - up)
        outline, turn = divmod(voter, directions)
        radius = sizes[voter] * _around(outlines[outline], place.angle() - turns[turn])
        votes += ((place.abs() - radius) / grid.pixel_size).clamp(0, 1)
    return (votes / _VOTERS).to(sinogram)


def _tangents(sinogram: Tensor, weights: Tensor, scan: Geometry) -> tuple[Tensor, Tensor]:
    """The outward normal of each ray that grazes the object, and its distance from the axis."""
    noise = float(noise_level(sinogram[None], weights[None]))
    level = max(_EDGE * float(sinogram.max()), _ABOVE_NOISE * noise)
    views = slice(None, None, math.ceil(scan.views / _MOST_VIEWS))
    angles, lines = torch.tensor(scan.angles, dtype=torch.float64)[views], []
    for sign in (-1, 1):
        rays, is_seen = (part[views].flip([1] * (sign > 0)) for part in (sinogram, weights > 0))
        first = ((rays > level) & is_seen).byte().argmax(1, keepdim=True)
        before = (first - 1).clamp(min=0)
        low, high = (rays.gather(1, at)[:, 0].double() for at in (before, first))
        inward = before[:, 0] + (level - low) / (high - low)
        place = (sign * ((scan.bins - 1) / 2 - inward) - scan.offset) * scan.bin_size
        place = place / scan.magnification
        slant = (place / scan.distances[0]).atan() if scan.distances else 0 * place
        line = torch.stack([angles - slant + (sign < 0) * math.pi, sign * place * slant.cos()])
        lines.append(line[:, ((first > 0) & is_seen.gather(1, before))[:, 0]])
    normals, heights = torch.cat(lines, 1)
    # With one edge off the detector, nothing tells the object's size.
    return (normals, heights) if all(line.numel() for line in lines) else (normals[:0], heights[:0])


def _around(values: Tensor, angles: Tensor) -> Tensor:
    """Interpolates the last axis, which runs once around a circle."""
    count = values.shape[-1]
    places = angles * count / math.tau
    low = places.floor().long()
    return values[..., low % count].lerp(values[..., (low + 1) % count], (places - low).to(values))
