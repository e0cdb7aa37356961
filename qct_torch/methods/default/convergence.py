"""The default method's rounds: descent under a prior that sets itself, until the image settles."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from qct_torch.methods.default.data_terms import Feedback, PixelBlur
from qct_torch.operators.tensors import total
from qct_torch.priors.adaptive_tv import AdaptiveTV
from qct_torch.qubo.implicit import Quadratic
from qct_torch.rounds.descent import Descent

# Changes are in units of the grey range.
_SETTLED_NOISE = 0.06
_SETTLED_AT_MOST = 0.015  # over the period: it is short where rounds converge quickly
_SETTLED_BY_SIDE = 3e-8  # a round
# Exact data would leave the gradient's system singular.
_LEAST_DUE = 0.01
_AMPLE_PIXELS = 2**18


@dataclass(eq=False, kw_only=True)
class Settling(Descent):
    """Every `period` rounds it checks for convergence, and renews the prior's guide."""

    prior: AdaptiveTV
    running: Tensor
    tolerance: float
    feedback: float
    period: int
    softening: Tensor

    def __post_init__(self, known_residual: Tensor | None) -> None:
        super().__post_init__(known_residual)
        self.checked = self._sample()
        strength = self.prior.strength
        self.blur = PixelBlur(self.softening, strength.unit)
        self.terms = (Feedback(strength, self.feedback), self.blur, *self.terms)

    def advance(self, row: dict[str, Any]) -> dict[str, Any]:
        row = super().advance(row) | {"noise": self.prior.strength.noise.flatten()}
        if self.done % self.period == 0:
            self.running, self.checked = self.running & ~self.settled(), self._sample()
            if self.running.any():
                del self.look
                self.prior.renew(self.image)
                self.look = self.prior.look(self.image)
        return row

    def quadratic(self, weights: Tensor) -> Quadratic:
        # Once the surplus has settled, it is as if the prior had only its due strength.
        due = self.prior.strength.due.clamp(min=_LEAST_DUE) if self.feedback else 1
        quadratic = super().quadratic(weights)
        return quadratic._replace(scale=quadratic.scale * due)

    def settled(self) -> Tensor:
        return (self.unrest() < self.tolerance).flatten()

    def unrest(self) -> Tensor:
        """The change since the last check, over that at which a run stops."""
        pixels, moved = self.image[0].numel(), (self._sample() - self.checked) / self.prior.grey
        change = (total(moved.square_()) / moved[0].numel()).sqrt()
        exact = _SETTLED_BY_SIDE * self.period * math.sqrt(pixels)
        noisy = (_SETTLED_NOISE * self.prior.strength.blur).clamp(
            max=_SETTLED_AT_MOST / self.period
        )
        return change / (noisy + exact)

    def _sample(self) -> Tensor:
        """Of a large image, some rows tell its change well enough."""
        step = min(self.image[0].numel() // _AMPLE_PIXELS, self.image.shape[-2] // 16) | 1
        return self.image[..., step // 2 :: step, :].clone() if step > 1 else self.image
