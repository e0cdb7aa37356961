"""What the loop asks of a solver, and what it gets back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from qct_torch.qubo.problem import Qubo


@dataclass(frozen=True)
class Request:
    """`warm` says that the encoding's guess is close, and that a quick improvement is enough."""

    seed: int
    warm: bool = False


@dataclass(frozen=True)
class Solution:
    """The chosen bits.

    Attributes:
        levels: Each pixel's bits as a number, (slices, rows, cols).
        residual: Their residual, if the solver has it anyway.
        details: For the history, one value a slice under each key.
    """

    levels: Tensor
    residual: Tensor | None = None
    details: dict[str, list[Any]] = field(default_factory=dict)


class Solver(ABC):
    @abstractmethod
    def __call__(self, problem: Qubo, request: Request) -> Solution: ...
