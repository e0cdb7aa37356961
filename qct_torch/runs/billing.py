"""Make a paid solver's announcement, cap and final account cover a whole command."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any

from qct_torch.config import options
from qct_torch.methods.traits import traits_of
from qct_torch.solvers.base import Solver
from qct_torch.solvers.dwave.paid import PaidSolver, Work


def planned(method: Mapping[str, Any], shape: Sequence[int], slices: int = 1) -> list[Work]:
    """The most that a method's config can ask of its solver."""
    if (rounds := traits_of(method).rounds) is None:
        return []
    count, bits, warm = rounds(options(method))
    return [Work(slices, count, prod(shape), bits, warm)]


@contextmanager
def billed(solver: Solver | None, plan: list[Work], processes: int = 1) -> Iterator[None]:
    """Enclose all use of a command's solver. `plan` is this process's part of the work."""
    if not isinstance(solver, PaidSolver):
        yield
        return
    solver.plan, solver.spending.processes = plan, processes
    try:
        yield
    finally:
        solver.close()
