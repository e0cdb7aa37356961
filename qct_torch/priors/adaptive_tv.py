"""Non-local total variation at the strength that the noise calls for."""

import torch
from torch import Tensor

from qct_torch.geometry import ConeBeam, Geometry, SliceStack
from qct_torch.priors.base import Look, Prior
from qct_torch.priors.nonlocal_tv import NonLocalTV, ball_offsets, penalty_rise
from qct_torch.priors.strength import Strength
from qct_torch.qubo.graph import Graph

# With twice the neighbours a weaker prior will do.
_IN_STACKS = 0.7
# A cone's rays fit voxels less well. Unlike neighbours would take up that error as a chequerboard.
_LEAST_IN_CONES = 0.1


class AdaptiveTV(Prior):
    """It is stated in units of the grey range, and its quadratic in the image's own."""

    def __init__(
        self,
        strength: Strength,
        smoothness: float,
        radius: float,
        by_patch: bool,
        guide: Tensor,
        geometry: Geometry,
    ) -> None:
        self.strength, self.grey, self.slices = strength, strength.grey, geometry.slices
        self.offsets, self.by_patch = ball_offsets(radius, self.slices), by_patch
        self.smoothness = smoothness * (_IN_STACKS if isinstance(geometry, SliceStack) else 1)
        self.least = _LEAST_IN_CONES if isinstance(geometry, ConeBeam) else 0
        self.renew(guide)

    def renew(self, guide: Tensor) -> None:
        vars(self).pop("neighbours", None)  # two sets of edges would be the peak of memory
        self.neighbours = NonLocalTV.guided_by(
            guide / self.grey, self.offsets, self.by_patch, self.slices, self.least
        )
        self.epsilon = self.strength.epsilon

    @property
    def scale(self) -> Tensor:  # type: ignore[override]
        return self.smoothness * self.strength.prior_scale

    def summary(self, image: Tensor) -> Tensor:
        return self.neighbours.roughness(image / self.grey, self.epsilon)

    def graph(self, at: Look) -> Graph:
        return self.neighbours.graph(at.summary, self.strength.knee)

    def penalty(self, at: Look) -> Tensor:
        knee = self.strength.knee
        logarithms = (1 + at.summary / knee).log_().sum((1, 2), dtype=torch.float64)
        return self._unit() * knee.flatten() * logarithms

    def rise(self, before: Look, after: Look) -> Tensor:
        return self._unit() * penalty_rise(before.summary, after.summary, self.strength.knee)

    def _unit(self) -> Tensor:
        return self.grey.flatten().double().square()
