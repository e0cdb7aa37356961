"""Random shapes with smooth edges, for generated images."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


class Canvas:
    """An image on coordinates that run from -1 to 1. A shape is its depth: positive inside."""

    def __init__(self, side: int, random: np.random.Generator, ground: float = 0) -> None:
        self.side, self.random, self.pixel = side, random, 2 / side
        self.image = torch.full((side, side), float(ground))
        line = (torch.arange(side) + 0.5) * self.pixel - 1
        self.straight = torch.meshgrid(line, line, indexing="xy")

    def between(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def field(self, cells: int) -> Tensor:
        """Smooth noise of about unit size, with so many bumps a side."""
        noise = self.random.standard_normal((1, 1, cells + 1, cells + 1), dtype=np.float32)
        return functional.interpolate(torch.from_numpy(noise), self.side, mode="bicubic")[0, 0]

    def inside(self, depth: Tensor) -> Tensor:
        return (depth / self.pixel + 0.5).clamp(0, 1)

    def paint(self, cover: Tensor, value: float | Tensor) -> None:
        self.image += cover * (value - self.image)

    def specks(self, cells: int, level: float) -> Tensor:
        return self.inside((self.field(cells) - level) / cells)

    def lines(self, cells: int, width: float) -> Tensor:
        return self.inside(width - self.field(cells).abs() / cells)


def turned(x: Tensor, y: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    cosine, sine = math.cos(angle), math.sin(angle)
    return cosine * x + sine * y, cosine * y - sine * x
