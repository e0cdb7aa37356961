"""Total variation, and a well at each material's level. Images run from 0 to 1."""

from itertools import pairwise

import torch
from torch import Tensor

from qct_torch.operators.tensors import own_axes, per_slice, total
from qct_torch.priors.base import Look, Prior
from qct_torch.priors.nonlocal_tv import NonLocalTV
from qct_torch.qubo.graph import Anchor, Graph

_EPSILON = 0.03  # of the least gap between levels
_NO_KNEE = 1e3
_LEAST_HOLD = 0.01


class Wells(Prior):
    """The wells are linearised anew for each round.

    Attributes:
        marks: The levels, as (slices, materials). They may move between rounds, as may `depth`.
        push: A further force on each pixel, such as a network's.
    """

    push: Tensor | float = 0.0

    def __init__(self, neighbours: NonLocalTV, marks: Tensor, scale: Tensor, bounded: bool) -> None:
        self.neighbours, self.marks, self.scale, self.depth = neighbours, marks, scale, 0.0
        self.ceiling = torch.ones_like(scale) if bounded else None
        self.epsilon = _EPSILON * least_gap(marks).view_as(scale)
        # An edge against the image's border costs like any other, or material would cling there.
        # The first and last slices are no border, since objects go on beyond them.
        self.border = torch.ones_like(neighbours.shares, dtype=scale.dtype)
        self.border[..., 1:-1, 1:-1] = 0

    def summary(self, image: Tensor) -> Tensor:
        return self.neighbours.roughness(image, self.epsilon)

    def graph(self, at: Look) -> Graph:
        self.force, hold = self._wells(at.image)
        edges = self.neighbours.graph(at.summary, at.image.new_full((), _NO_KNEE))
        return edges.with_anchor(Anchor(hold, at.image + self.force / (2 * hold)))

    def penalty(self, at: Look) -> Tensor:
        return at.summary.sum(own_axes(at.summary), dtype=torch.float64)

    def rise(self, before: Look, after: Look) -> Tensor:
        work = self.force * (after.image - before.image)
        return total(after.summary - before.summary - work).flatten()

    def limit(self, at: Look) -> tuple[Graph, Tensor]:
        raise ValueError("A choice among materials has no gradient")

    def _wells(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The force towards the nearest level, and the curvature that keeps from overshooting."""
        index, low, gap = bracket(self.marks, image)
        above = image - low
        force = self.depth * (2 * above / gap - 1)
        hold = torch.full_like(force, _LEAST_HOLD)
        if (inner_levels := self.marks.shape[1] - 2) > 0:
            # The bounds stop a pixel at the outer levels. An inner one needs a rounded well.
            nearest = index + (above > gap / 2)
            inner = (nearest > 0) & (nearest <= inner_levels)
            distance = torch.minimum(above, gap - above)
            rounded = torch.hypot(distance, self.epsilon)
            force = torch.where(inner, force * distance / rounded, force)
            hold = hold + inner * self.depth / (2 * rounded)
        return force - self.border + self.push, hold


def least_gap(marks: Tensor) -> Tensor:
    return marks.diff().amin(1)


def bracket(marks: Tensor, image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The label just below each pixel, its mark and the gap above it."""
    index = torch.zeros_like(image, dtype=torch.long)
    low, high, *_ = levels = [per_slice(mark, image) for mark in marks.unbind(1)]
    for mark, following in pairwise(levels[1:]):
        above = image >= mark
        index += above
        low, high = torch.where(above, mark, low), torch.where(above, following, high)
    return index, low, high - low
