"""The default prior: total variation over each pixel's look-alike neighbours.

A pixel's *roughness* is the weighted RMS of its differences to those neighbours, and the prior sums
log(1 + roughness / knee). Each round replaces it by the quadratic that touches it from above, which
is the paper's prior with more edges. Images are in units of the grey range.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.stencils import (
    Offsets,
    edge_ends,
    neighbour_sums,
    patch_likeness,
    times_end_sums,
)
from qct_torch.operators.tensors import own_axes, per_slice
from qct_torch.qubo.graph import Graph

_PATCH_RADIUS = 2
_PATCH_BLUR = 0.7
# The nearest neighbours always count as this much alike. Each pixel's affinities are scaled to sum
# to 1, so one that is unlike all others gets plain total variation, and is never set free.
_LEAST_LIKENESS = 0.003


def disc_offsets(radius: float) -> Offsets:
    """One of each opposite pair of steps within `radius`."""
    span = range(-int(radius), int(radius) + 1)
    steps = ((down, right) for down in span for right in span if (down, right) > (0, 0))
    return tuple(step for step in steps if math.hypot(*step) <= radius)


def ball_offsets(radius: float, slices: int) -> Offsets:
    """`disc_offsets`, and in a volume the steps to the nearest voxels of the next two slices."""
    around = disc_offsets(1.5)
    across = [(0, 0, 1), (0, 0, 2), *((*step, side) for step in around for side in (-1, 1))]
    near = (step for step in across if math.hypot(*step) <= radius and abs(step[2]) < slices)
    return (*disc_offsets(radius), *near)


def blurred(images: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur by shifted sums, which round alike in any batch."""
    radius = math.ceil(2.5 * sigma)
    taps = [math.exp(-0.5 * (shift / sigma) ** 2) for shift in range(-radius, radius + 1)]
    result = functional.pad(images, (radius,) * 4, mode="replicate")
    for axis in (-2, -1):
        if not images.is_cpu:  # where each operation has a price
            result = result.unfold(axis, len(taps), 1) @ result.new_tensor(taps) / sum(taps)
            continue
        parts = (result.narrow(axis, at, images.shape[axis]) for at in range(len(taps)))
        terms = [tap / sum(taps) * part for tap, part in zip(taps, parts, strict=True)]
        result = sum(terms[1:], terms[0])
    return result


@dataclass(frozen=True)
class NonLocalTV:
    """The neighbourhoods that a guide image suggests.

    Attributes:
        shares: For each pixel, 1 over the sum of its affinities.
    """

    affinity: Graph
    shares: Tensor

    @classmethod
    def guided_by(
        cls, guide: Tensor, offsets: Offsets, by_patch: bool = True, width: Tensor | float = 1
    ) -> "NonLocalTV":
        """Affinity falls with distance and, if `by_patch`, with the patches' difference.

        Patches lie within a slice, and are alike while they differ by less than `width`.
        """
        smooth = blurred(guide * (by_patch / width), _PATCH_BLUR)
        likeness = patch_likeness(offsets, smooth, _PATCH_RADIUS)
        nearest = tuple(step for step in offsets if math.hypot(*step) == 1)
        for step, (here, _) in zip(nearest, edge_ends(nearest, guide.shape), strict=True):
            likeness[:, offsets.index(step)][here].add_(_LEAST_LIKENESS)
        nearness = guide.new_tensor([1 / math.hypot(*step) for step in offsets])
        affinity = Graph(offsets, likeness.mul_(per_slice(nearness / (2 * nearness.sum()), guide)))
        return cls(affinity, affinity.curvature().reciprocal_().nan_to_num_(posinf=0))

    def roughness(self, image: Tensor, epsilon: Tensor) -> Tensor:
        squares = neighbour_sums(self.affinity.offsets, self.affinity.weights, image, 2)
        return (squares * self.shares + epsilon * epsilon).sqrt()

    def graph(self, roughness: Tensor, knee: Tensor) -> Graph:
        """The quadratic that touches the prior at an image of this roughness."""
        factors = self.shares * knee / (2 * roughness * (knee + roughness))
        offsets = self.affinity.offsets
        return Graph(offsets, times_end_sums(offsets, self.affinity.weights, factors))


def penalty_rise(before: Tensor, after: Tensor, knee: Tensor) -> Tensor:
    """An upper bound on how much the prior grows from one roughness to another, by slice."""
    return ((after - before) * knee / (knee + before)).sum(own_axes(after), dtype=torch.float64)
