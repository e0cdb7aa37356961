"""The default method's rounds: descent under a prior that sets itself, until the image settles."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qct_torch.methods.descent import Descent
from qct_torch.operators.tensors import total
from qct_torch.priors.adaptive_tv import AdaptiveTV
from qct_torch.qubo.implicit import Quadratic

# Changes are in units of the grey range.
_SETTLED_NOISE = 0.06
_SETTLED_BY_SIDE = 1e-7  # a round
# Exact data would leave the gradient's system singular.
_LEAST_DUE = 0.01


@dataclass(eq=False, kw_only=True)
class Settling(Descent):
    """Every `period` rounds it checks for convergence, and renews the prior's guide."""

    prior: AdaptiveTV
    running: Tensor
    tolerance: float
    feedback: float
    period: int

    def __post_init__(self, known_residual: Tensor | None) -> None:
        super().__post_init__(known_residual)
        self.checked = self.image
        self.surplus = torch.zeros_like(self.target)  # added to the data: Bregman's iteration

    def advance(self, row: dict[str, Any]) -> dict[str, Any]:
        strength, unfitted = self.prior.strength, self.residual - self.surplus
        strength.update(unfitted, self.running[:, None, None])
        # The rounds may use a stronger prior than the noise calls for; the surplus offsets that.
        change = self.feedback * ((1 - strength.due) * unfitted - strength.due * self.surplus)
        self.surplus = self.surplus + change
        self.shift_target(change)
        if self.done % self.period == 0:
            self.running, self.checked = self.running & ~self._settled(), self.image
            if self.running.any():
                self.prior.renew(self.image)
                self.look = self.prior.look(self.image)
        residual = self.data.misfit(unfitted).sqrt()
        return row | {"residual": residual, "noise": strength.noise.flatten()}

    def quadratic(self, weights: Tensor) -> Quadratic:
        # Once the surplus has settled, it is as if the prior had only its due strength.
        due = self.prior.strength.due.clamp(min=_LEAST_DUE) if self.feedback else 1
        quadratic = super().quadratic(weights)
        return quadratic._replace(scale=quadratic.scale * due)

    def _settled(self) -> Tensor:
        pixels = self.image[0].numel()
        change = (total(((self.image - self.checked) / self.prior.grey).square()) / pixels).sqrt()
        exact = _SETTLED_BY_SIDE * self.period * math.sqrt(pixels)
        bound = _SETTLED_NOISE * self.prior.strength.blur + exact
        return (change < self.tolerance * bound).flatten()
