"""How bits become pixel values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qct_torch.kernels.blockwise import blockwise
from qct_torch.qubo.codes import Code


@dataclass(frozen=True)
class Encoding:
    """Pixel p takes the value base[p] + step[p] * level, with level = Σₖ 2ᵏ z[p, k].

    The tensors are batches of images or volumes. A pixel whose step is 0 is fixed.

    Attributes:
        guess: The level nearest to where each pixel is expected, for solvers that can start there.
        expected: That place itself, in levels, if it can lie between two.
    """

    base: Tensor
    step: Tensor
    guess: Tensor
    bits: int
    expected: Tensor | None = None

    @property
    def top(self) -> int:
        """The highest level."""
        return 2**self.bits - 1

    @cached_property
    def pixels(self) -> Tensor:
        """Row-major indices of the pixels that have bits, in any slice of the batch."""
        return (self.step > 0).any(0).flatten().nonzero()[:, 0]

    @property
    def variables(self) -> int:
        return len(self.pixels) * self.bits

    @property
    def place_values(self) -> Tensor:
        return 2 ** torch.arange(self.bits, device=self.step.device)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Encoding":
        """The encoding with `function` applied to each tensor."""
        expected = None if self.expected is None else function(self.expected)
        base, step, guess = map(function, (self.base, self.step, self.guess))
        return replace(self, base=base, step=step, guess=guess, expected=expected)

    def image(self, levels: Tensor) -> Tensor:
        if getattr(levels, "shape", ()) != self.step.shape:
            return self.base + self.step * levels
        return blockwise(
            lambda step, level, base: base + step * level, self.step, levels, self.base
        )

    def to_levels(self, bits: Tensor, code: str = "binary") -> Tensor:
        """(..., variables) as (..., rows, cols). Variable `bits * i + k` is bit k of pixel i."""
        levels = self.step.new_zeros(*bits.shape[:-1], self.step[0].numel())
        levels[..., self.pixels] = Code(code, self.bits).levels(bits.to(self.step))
        return levels.unflatten(-1, self.step.shape[1:])

    def to_bits(self, levels: Tensor, code: str = "binary") -> Tensor:
        return Code(code, self.bits).words(levels.flatten(-2)[..., self.pixels])


def nearest(image: Tensor, base: Tensor, step: Tensor, bits: int) -> Encoding:
    """The encoding with these levels whose guess lies nearest to `image`."""
    levels = torch.where(step > 0, (image - base) / step, 0).clamp(0, 2**bits - 1)
    return Encoding(base, step, levels.round(), bits, levels)
