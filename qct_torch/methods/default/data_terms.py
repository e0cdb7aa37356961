"""The default method's data model: Bregman's feedback, and a blur like that of its pixels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qct_torch.operators.tensors import total
from qct_torch.priors.strength import Strength
from qct_torch.rounds.descent import Term


@dataclass
class Feedback(Term):
    """The rounds may use a stronger prior than the noise calls for; the surplus offsets that."""

    strength: Strength
    rate: float
    surplus: Tensor

    def refit(self, image: Tensor, unfitted: Tensor, running: Tensor) -> Tensor:
        self.strength.update(unfitted, running)
        due = self.strength.due
        change = self.rate * ((1 - due) * unfitted - due * self.surplus)
        self.surplus = self.surplus + change
        return change


class PixelBlur(Term):
    """Adds a `share` of the `softening`: no more than is left unfitted at the sharpest rays.

    So it vanishes if pixels fit the object.
    """

    def __init__(self, softening: Tensor, unit: Tensor) -> None:
        self.softening, self.unit, self.share = softening, unit, torch.zeros_like(unit)
        self.whole = total((softening / unit).square_().square_())

    def refit(self, image: Tensor, unfitted: Tensor, running: Tensor) -> Tensor:
        left = total((self.softening / self.unit).square_() * (unfitted / self.unit).square_())
        due = (left / self.whole).sqrt().nan_to_num(0).clamp(max=1)
        before, self.share = self.share, due.where(running, self.share)
        return (self.share - before) * self.softening

    def applied(self, sinogram: Tensor) -> Tensor:
        return sinogram + self.share * self.softening
