"""Non-local total variation at the strength that the noise calls for."""

import math

from torch import Tensor

from qct_torch.kernels.blockwise import blockwise
from qct_torch.operators.tensors import sums
from qct_torch.priors.base import Look, Prior
from qct_torch.priors.nonlocal_tv import NonLocalTV, ball_offsets, penalty_rise
from qct_torch.priors.strength import Strength
from qct_torch.qubo.graph import Graph


class AdaptiveTV(Prior):
    """It is stated in units of the grey range, and its quadratic in the image's own."""

    def __init__(
        self, strength: Strength, smoothness: float, radius: float, by_patch: bool, guide: Tensor
    ) -> None:
        self.strength, self.grey, self.by_patch = strength, strength.grey, by_patch
        self.offsets = ball_offsets(radius, math.prod(guide.shape[1:-2]))
        self.smoothness: Tensor | float = smoothness
        self.unit = self.grey.flatten().double().square()
        self.renew(guide)

    def renew(self, guide: Tensor) -> None:
        vars(self).pop("neighbours", None)  # two sets of edges would be the peak of memory
        self.neighbours = NonLocalTV.guided_by(
            guide, self.offsets, self.by_patch, self.grey * self.strength.width
        )
        self.epsilon = self.strength.epsilon

    @property
    def scale(self) -> Tensor:  # type: ignore[override]
        return self.smoothness * self.strength.prior_scale

    def summary(self, image: Tensor) -> Tensor:
        return self.neighbours.roughness(image, self.epsilon, self.grey)

    def graph(self, at: Look) -> Graph:
        return self.neighbours.graph(at.summary, self.strength.knee)

    def penalty(self, at: Look) -> Tensor:
        knee = self.strength.knee
        logarithms = blockwise(lambda rough: sums((rough / knee).log1p_()), at.summary)
        return self.unit * knee.flatten() * logarithms

    def rise(self, before: Look, after: Look) -> Tensor:
        return self.unit * penalty_rise(before.summary, after.summary, self.strength.knee)
