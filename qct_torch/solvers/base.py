"""What the loop asks of a solver, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from torch import Tensor

from qct_torch.qubo.problem import Qubo

# neal takes no larger seed.
SEEDS = 2**31


@dataclass(frozen=True)
class Request:
    """What the caller knows beside the problem.

    Attributes:
        warm: The encoding's guess is close, and a quick improvement is enough.
        rounds_left: The most problems like this one that will be asked for, itself included.
        running: Which slices need an answer, or None for all. The others may keep their guess.
    """

    seed: int
    warm: bool = False
    rounds_left: int = 1
    running: Tensor | None = None


@dataclass(frozen=True)
class Solution:
    """The chosen bits.

    Attributes:
        levels: Each pixel's bits as a number, shaped like the encoding's guess.
        residual: Their residual, if the solver has it anyway.
        details: For the history, one value a slice under each key.
    """

    levels: Tensor
    residual: Tensor | None = None
    details: dict[str, list[Any]] = field(default_factory=dict)


class Solver(ABC):
    """Picks the bits of a round.

    Attributes:
        is_paid: Its calls cost money, so nothing trains or times on it.
        is_quick: A trial round takes no time worth saving.
        reach: How far it gets in a warm round, against the annealer. Below 1, the rounds make up
            for that with more momentum: theirs to this power.
        gives_bits: False for a control whose levels may lie between two.
        true_shapes: It takes a volume's problem as it is posed, and not `folded`.
        settings: What `make_solver` made it from, for the record.
    """

    is_paid = False
    is_quick = False
    reach = 1.0
    gives_bits = True
    true_shapes = False
    settings: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def __call__(self, problem: Qubo, request: Request) -> Solution: ...
