"""Choose a solver, and solve a single QUBO."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qct_torch.checks import whole
from qct_torch.config import bind, load_config, names
from qct_torch.operators.projector import Projector
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import SEEDS, Request, Solver
from qct_torch.solvers.sampler import SamplerSolver


def make_solver(choice: Any, **options: Any) -> Solver:
    """The solver for a name, config, dimod sampler or Solver. Its `settings` say which."""
    if isinstance(choice, str | Mapping):
        settings = load_config("solver", choice, **options)
        solver = _built(bind(settings))
    elif isinstance(choice, Solver) and not options:
        solver, settings = choice, dict(choice.settings) or {"name": type(choice).__name__}
    elif not isinstance(choice, type) and callable(getattr(choice, "sample", None)):
        solver, settings = SamplerSolver(choice, **options), {"name": type(choice).__name__}
    else:
        raise ValueError(
            f"solver must be a dimod.Sampler instance or one of {', '.join(names('solver'))}; "
            f"got {choice!r}"
        )
    solver.settings = settings
    return solver


def _built(call: Any) -> Solver:
    """A config may name a dimod sampler. The keys that its class does not take go to `sample`."""
    kind = call.func
    if isinstance(kind, type) and hasattr(kind, "sample") and not issubclass(kind, Solver):
        own = call.keywords.keys() & inspect.signature(kind).parameters.keys()
        others = {key: value for key, value in call.keywords.items() if key not in own}
        return SamplerSolver(call.func(**{key: call.keywords[key] for key in own}), **others)
    made = call()
    return SamplerSolver(made) if hasattr(made, "sample") and not isinstance(made, Solver) else made


def default_solver(like: Tensor, projector: Projector) -> str:
    return "anneal" if like.is_cpu and projector.suits_annealer else "relax"


@torch.no_grad()
def solve(problem: Qubo, solver: Any = None, seed: int = 0, **options: Any) -> Tensor:
    """Low-energy bits for `problem`, of shape (*batch_shape, variables).

    Args:
        solver: A name in `conf/solver`, or a `dimod.Sampler` instance. The default is that of
            `reconstruct`.
        options: Keys of that solver's config, or parameters of the sampler.
    """
    if not isinstance(problem, Qubo):
        raise ValueError(f"problem must come from build_qubo, got a {type(problem).__name__}")
    if solver is None:
        solver = default_solver(problem.residual, problem.data.projector)
    request = Request(whole("seed", seed, least=0) % SEEDS)
    if not (solver := make_solver(solver, **options)).gives_bits:
        raise ValueError(f"solver={solver.settings['name']} is a control that gives no bits")
    bits = problem.encoding.to_bits(solver(problem, request).levels)
    return bits.reshape(*problem.batch_shape, problem.num_variables)
