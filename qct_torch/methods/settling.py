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
_SETTLED_AT_MOST = 0.015  # over the period: it is short where rounds converge quickly
_SETTLED_BY_SIDE = 3e-8  # a round
# Exact data would leave the gradient's system singular.
_LEAST_DUE = 0.01


@dataclass(eq=False, kw_only=True)
class Settling(Descent):
    """Every `period` rounds it checks for convergence, and renews the prior's guide.

    Attributes:
        softening: A change of the target, of which the share `softened` is made.
    """

    prior: AdaptiveTV
    running: Tensor
    tolerance: float
    feedback: float
    period: int
    softening: Tensor

    def __post_init__(self, known_residual: Tensor | None) -> None:
        super().__post_init__(known_residual)
        self.checked = self.image
        self.surplus = torch.zeros_like(self.target)  # added to the data: Bregman's iteration
        self.softened = torch.zeros_like(self.prior.grey)

    def advance(self, row: dict[str, Any]) -> dict[str, Any]:
        strength, unfitted = self.prior.strength, self.residual - self.surplus
        unfitted = unfitted.where(self.data.weights > 0, 0)
        strength.update(unfitted, self.running[:, None, None])
        # The rounds may use a stronger prior than the noise calls for; the surplus offsets that.
        change = self.feedback * ((1 - strength.due) * unfitted - strength.due * self.surplus)
        self.surplus = self.surplus + change
        softened = self._due_softening(unfitted).where(self.running[:, None, None], self.softened)
        self.shift_target(change + (softened - self.softened) * self.softening)
        self.softened = softened
        if self.done % self.period == 0:
            self.running, self.checked = self.running & ~self.settled(), self.image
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

    def _due_softening(self, unfitted: Tensor) -> Tensor:
        """No more than is left unfitted at the sharpest rays: none, if pixels fit the object."""
        sharpness = (self.softening / self.prior.strength.unit).square_()
        left = total(sharpness * (unfitted / self.prior.strength.unit).square_())
        return (left / total(sharpness.square())).sqrt().nan_to_num(0).clamp(max=1)

    def settled(self) -> Tensor:
        return (self.unrest() < self.tolerance).flatten()

    def unrest(self) -> Tensor:
        """The change since the last check, over that at which a run stops."""
        pixels = self.image[0].numel()
        change = (total(((self.image - self.checked) / self.prior.grey).square()) / pixels).sqrt()
        exact = _SETTLED_BY_SIDE * self.period * math.sqrt(pixels)
        noisy = (_SETTLED_NOISE * self.prior.strength.blur).clamp(
            max=_SETTLED_AT_MOST / self.period
        )
        return change / (noisy + exact)
