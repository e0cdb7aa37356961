"""The default prior: total variation over each pixel's look-alike neighbours.

A pixel's *roughness* is the weighted RMS of its differences to those neighbours, and the prior sums
log(1 + roughness / knee). Each round replaces it by the quadratic that touches it from above, which
is the paper's prior with more edges. Images are in units of the grey range.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qct_torch.kernels.blockwise import blockwise, has_many_pixels, narrow
from qct_torch.kernels.stencils import Offsets, decoded, neighbour_sums, patch_codes
from qct_torch.kernels.stencils import blurred as blurred
from qct_torch.operators.tensors import sums
from qct_torch.qubo.graph import FactoredGraph, Graph

_PATCH_BLUR = 0.7
_TOP = 254.0**2  # the affinity of two alike neighbours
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


@dataclass(frozen=True)
class NonLocalTV:
    """The neighbourhoods that a guide image suggests.

    Attributes:
        codes: Each edge's affinity. For a large image on the CPU, its root as a byte.
        shares: For each pixel, 1 over the sum of its affinities.
    """

    offsets: Offsets
    codes: Tensor
    shares: Tensor

    @classmethod
    def guided_by(
        cls, guide: Tensor, offsets: Offsets, by_patch: bool = True, width: Tensor | float = 1
    ) -> "NonLocalTV":
        """Affinity falls with distance and, if `by_patch`, with the patches' difference.

        Patches lie within a slice, and are alike while they differ by less than `width`.
        """
        gains = (_TOP / math.hypot(*step) for step in offsets)
        levels = [(gain, gain * _LEAST_LIKENESS * (gain == _TOP)) for gain in gains]
        smooth = blurred(guide, _PATCH_BLUR).mul_(by_patch / width)
        codes = patch_codes(offsets, smooth, levels, guide.is_cpu and has_many_pixels(guide))
        del smooth
        degree = neighbour_sums(offsets, codes, guide.detach(), 0)
        return cls(offsets, codes, degree.reciprocal_().nan_to_num_(posinf=0).to(narrow(guide)))

    @property
    def like(self) -> Tensor:
        """A number of the images' type."""
        return self.shares.new_zeros(
            (), dtype=torch.promote_types(self.shares.dtype, torch.float32)
        )

    @property
    def affinity(self) -> Graph:
        """A pixel that is like all its neighbours has a sum of 1."""
        whole = 2 * _TOP * sum(1 / math.hypot(*step) for step in self.offsets)
        return Graph(self.offsets, decoded(self.codes, self.like) / whole)

    def roughness(self, image: Tensor, epsilon: Tensor, unit: Tensor | float = 1) -> Tensor:
        """Of `image / unit`."""

        def rooted(squares: Tensor, shares: Tensor) -> Tensor:
            return (squares * shares).add_(epsilon * epsilon).sqrt_()

        squares = neighbour_sums(self.offsets, self.codes, blockwise(torch.div, image, unit), 2)
        return blockwise(rooted, squares, self.shares, into=squares)

    def graph(self, roughness: Tensor, knee: Tensor) -> Graph:
        """The quadratic that touches the prior at an image of this roughness."""

        def factors(rough: Tensor, shares: Tensor) -> Tensor:
            return (shares / (knee + rough).mul_(rough)).mul_(knee / 2)

        return FactoredGraph.of(
            self.offsets, self.codes, blockwise(factors, roughness, self.shares)
        )


def penalty_rise(before: Tensor, after: Tensor, knee: Tensor) -> Tensor:
    """An upper bound on how much the prior grows from one roughness to another, by slice."""
    rises = blockwise(lambda old, new: sums((new - old).div_(knee + old)), before, after)
    return rises * knee.flatten()
