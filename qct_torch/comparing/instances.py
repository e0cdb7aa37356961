"""Rounds taken out of a run, to be given to other solvers or written as files."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from qct_torch.checks import whole
from qct_torch.qubo.codes import as_lp
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import Request, Solution, Solver

if TYPE_CHECKING:
    import dimod

FORMAT_VERSION = 1


class Instance(NamedTuple):
    """A round's problem, and how its method asked for the answer."""

    problem: Qubo
    request: Request


class Recorder(Solver):
    """Answers as `solver` does, and keeps the rounds listed by number or as "last"."""

    def __init__(self, solver: Solver, rounds: Sequence[Any]) -> None:
        self.solver, self.settings, self.wants_last = solver, solver.settings, "last" in rounds
        self.wanted = {whole("instances", number) for number in rounds if number != "last"}
        self.kept: dict[int, Instance] = {}
        self.done = 0

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        self.done += 1
        if problem.num_variables and (self.wants_last or self.done in self.wanted):
            self.kept = {at: each for at, each in self.kept.items() if at in self.wanted}
            copy = replace(
                problem,
                graph=problem.graph.mapped(Tensor.clone),
                encoding=problem.encoding.mapped(Tensor.clone),
                residual=problem.residual.clone(),
                batch_shape=(),
            )
            self.kept[self.done] = Instance(copy, Request(request.seed, request.warm))
        return self.solver(problem, request)


def write_model(model: "dimod.BinaryQuadraticModel", path: Path) -> None:
    with model.to_file() as source, path.open("wb") as file:
        shutil.copyfileobj(source, file)


def write_lp(model: "dimod.BinaryQuadraticModel", path: Path) -> None:
    path.write_text(f"\\ format_version={FORMAT_VERSION}\n{as_lp(model)}")


def write_text(model: "dimod.BinaryQuadraticModel", path: Path) -> None:
    """In dimod's COO format, whose reader skips a line that has an exponent."""
    variables = range(model.num_variables)
    vectors = model.to_numpy_vectors(variables, sort_indices=True)
    linear, (rows, cols, couplings), offset = vectors[:3]
    firsts, seconds = np.minimum(rows, cols).tolist(), np.maximum(rows, cols).tolist()
    entries = zip([*variables, *firsts], [*variables, *seconds], [*linear, *couplings], strict=True)
    with path.open("w") as file:
        file.write(f"# vartype=BINARY\n# format_version={FORMAT_VERSION}\n# offset={offset}\n")
        file.writelines(
            f"{first} {second} {np.format_float_positional(value, trim='0')}\n"
            for first, second, value in entries
        )
