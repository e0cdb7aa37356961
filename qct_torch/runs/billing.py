"""Make a paid solver's announcement, cap and final account cover a whole command."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any

from qct_torch.methods.intake import is_default_method, poses_qubos
from qct_torch.methods.learned import RENEWAL_ROUNDS
from qct_torch.priors.network import as_prior
from qct_torch.solvers.base import Solver
from qct_torch.solvers.dwave.paid import PaidSolver, Work


def planned(method: Mapping[str, Any], shape: Sequence[int], slices: int = 1) -> list[Work]:
    """The most that a method's config can ask of its solver."""
    if not poses_qubos(method):
        return []
    warm, rounds = is_default_method(method), method["rounds"]
    if warm and (prior := as_prior(method["prior"])):
        rounds += prior.renewals * RENEWAL_ROUNDS
    # Methods without a `bits` option use at most two.
    return [Work(slices, rounds, prod(shape), method.get("bits", 2), warm)]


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
