"""The default method's data model: Bregman's feedback, and a blur like that of its pixels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qct_torch.kernels.blockwise import blockwise
from qct_torch.operators.tensors import total_of
from qct_torch.priors.strength import Strength
from qct_torch.rounds.descent import Term


@dataclass
class Feedback(Term):
    """The rounds may use a stronger prior than the noise calls for; the surplus offsets that."""

    strength: Strength
    rate: float

    def refit(self, image: Tensor, unfitted: Tensor, running: Tensor) -> Tensor | None:
        self.strength.update(unfitted, running)
        due = self.strength.due
        if due.is_cpu and self.surplus is None and (due == 1).all():  # as on noisy data
            return None

        def fed(unfitted: Tensor, surplus: Tensor) -> tuple[Tensor, Tensor]:
            change = self.rate * ((1 - due) * unfitted - due * surplus)
            return change, surplus + change

        change, self.surplus = blockwise(fed, unfitted, 0 if self.surplus is None else self.surplus)
        return change


class PixelBlur(Term):
    """Adds a `share` of the `softening`: no more than is left unfitted at the sharpest rays.

    So it vanishes if pixels fit the object.
    """

    def __init__(self, softening: Tensor, unit: Tensor) -> None:
        self.softening, self.unit, self.share = softening, unit, torch.zeros_like(unit)
        self.whole = total_of(lambda own: (own / unit).square_().square_(), softening)

    def refit(self, image: Tensor, unfitted: Tensor, running: Tensor) -> Tensor:
        def squared(own: Tensor, rays: Tensor) -> Tensor:
            return (own / self.unit).mul_(rays / self.unit).square_()

        left = total_of(squared, self.softening, unfitted)
        due = (left / self.whole).sqrt().nan_to_num(0).clamp(max=1)
        before, self.share = self.share, due.where(running, self.share)
        return blockwise(torch.mul, self.softening, self.share - before)

    def applied(self, sinogram: Tensor) -> Tensor:
        return sinogram + self.share * self.softening
