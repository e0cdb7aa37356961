"""What a stage of rounds asks of a prior."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from qct_torch.qubo.graph import Graph


class Look(NamedTuple):
    """Images, and what a prior's `summary` made of them."""

    image: Tensor
    summary: Tensor


class Prior(ABC):
    """A penalty on images, which each round replaces by a quadratic.

    Attributes:
        scale: Its weight against the misfit, one value a slice, with the images' axes.
        ceiling: The highest value of a pixel, likewise, if there is one.
    """

    scale: Tensor
    ceiling: Tensor | None = None

    def look(self, image: Tensor) -> Look:
        return Look(image, self.summary(image))

    @abstractmethod
    def summary(self, image: Tensor) -> Tensor:
        """What the other methods need of an image, so that it is computed once."""

    @abstractmethod
    def graph(self, at: Look) -> Graph:
        """The quadratic for a round that starts at this image."""

    @abstractmethod
    def penalty(self, at: Look) -> Tensor:
        """By slice, in float64, without `scale`."""

    def rise(self, before: Look, after: Look) -> Tensor:
        """How much the penalty grows, or an upper bound on it."""
        return self.penalty(after) - self.penalty(before)

    def limit(self, at: Look) -> tuple[Graph, Tensor]:
        """The quadratic and scale that a settled image minimises, with any gradients."""
        return self.graph(at), self.scale
