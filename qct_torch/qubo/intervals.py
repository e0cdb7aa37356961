"""Rules for where each pixel's levels lie, round after round."""

import math
from typing import Protocol

import torch
from torch import Tensor

from qct_torch.kernels.blockwise import blockwise, narrow
from qct_torch.operators.tensors import by_sign
from qct_torch.qubo.encoding import Encoding, nearest


class Intervals(Protocol):
    x_max: float

    def encode(self, image: Tensor) -> Encoding: ...

    def update(self, encoding: Encoding, levels: Tensor) -> None: ...


class FixedIntervals:
    """The global encoding: the same levels from 0 to `x_max` for every active pixel."""

    def __init__(self, active: Tensor, bits: int, x_max: float) -> None:
        self.active, self.bits, self.x_max = active, bits, x_max

    def encode(self, image: Tensor) -> Encoding:
        step = self.active.to(image.dtype) * (self.x_max / (2**self.bits - 1))
        return nearest(image, torch.zeros_like(image), step, self.bits)

    def update(self, encoding: Encoding, levels: Tensor) -> None:
        """The levels never move."""


class BoundaryHitIntervals:
    """The paper's rule: an end level resets the half-width, an inner one shrinks it."""

    def __init__(
        self, active: Tensor, bits: int, x_max: float, r_init: float, r_min: float, shrink: float
    ) -> None:
        self.active, self.bits, self.x_max = active, bits, x_max
        self.r_init, self.r_min, self.shrink = r_init, r_min, shrink
        self.radius = torch.full_like(active, r_init, dtype=torch.float64)

    def encode(self, image: Tensor) -> Encoding:
        radius = self.radius.to(image.dtype)
        base = torch.minimum((image - radius).clamp(min=0), self.x_max - 2 * radius)
        step = 2 * radius / (2**self.bits - 1)
        return nearest(image, base * self.active, step * self.active, self.bits)

    def update(self, encoding: Encoding, levels: Tensor) -> None:
        hit = (levels < 0.5) | (levels > encoding.top - 0.5)
        shrunk = (self.shrink * self.radius).round().clamp(self.r_min, self.r_init)
        self.radius = shrunk.masked_fill(hit, self.r_init)


class AdaptiveIntervals:
    """Levels that include the centre, half of them downhill, with a step for each pixel.

    With 2 bits a step grows after a move by two levels and shrinks after no move, and with others
    in proportion. No level is negative.
    """

    def __init__(
        self, step: Tensor, least: Tensor, grow: float, shrink: float, bits: int = 2
    ) -> None:
        """`step` is that for 2 bits. More of them divide the same interval more finely."""
        self.bits, self.downhill = bits, 2 ** (bits - 1)
        self.step, self.least, self.grow, self.shrink = (
            step * (2 / self.downhill),
            least,
            grow,
            shrink,
        )

    def encode(self, centre: Tensor, pull: Tensor) -> Encoding:
        """`pull` is positive where downhill is upwards."""
        most, kind = self.downhill, narrow(centre, torch.float16)

        def levels(centre: Tensor, pull: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            room = centre / step
            rising, falling = room.floor().clamp_(max=most - 1), room.ceil_().clamp_(max=most)
            below = by_sign(pull, rising, falling)
            # Near zero the step narrows, so that the lowest level is zero itself.
            step = (centre / below).nan_to_num_(math.inf).minimum(step)
            return (centre - below * step).clamp_(min=0), step, below.to(kind)

        base, step, guess = blockwise(levels, centre, pull, self.step)
        return Encoding(base, step, guess, self.bits)

    def encode_below(self, ceiling: Tensor, centre: Tensor, pull: Tensor) -> Encoding:
        """Like `encode`, with no level above `ceiling` either: the upper half is mirrored."""
        self.step = torch.minimum(self.step, ceiling / 6)
        high = centre > ceiling / 2
        low = self.encode(
            torch.where(high, ceiling - centre, centre), torch.where(high, -pull, pull)
        )
        base = torch.where(high, ceiling - low.base - low.top * low.step, low.base)
        return Encoding(base, low.step, torch.where(high, low.top - low.guess, low.guess), low.bits)

    def update(self, encoding: Encoding, levels: Tensor, kept: Tensor | None = None) -> None:
        def adapted(levels: Tensor, guess: Tensor, step: Tensor) -> Tensor:
            way = (levels - guess).abs_().round_().sub_(self.downhill / 2).sign_()
            # A parabola through shrink, 1 and grow.
            bend, slope = (self.grow + self.shrink) / 2 - 1, (self.grow - self.shrink) / 2
            factor = (way * bend).add_(slope).mul_(way).add_(1)
            return factor.mul_(step).maximum(self.least).to(kind)

        kind = narrow(levels)
        before, self.step = self.step, blockwise(adapted, levels, encoding.guess, self.step)
        if kept is not None:
            self.retreat(before, kept)

    def retreat(self, before: Tensor, kept: Tensor) -> None:
        """A slice whose round was not `kept` gets its steps from `before` the update, shrunk."""
        if not (kept.is_cpu and kept.all()):
            self.step = self.step.where(
                kept, (before * self.shrink).maximum(self.least).to(self.step)
            )
