"""Solve a round with any dimod sampler."""

import inspect
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qct_torch.checks import flag, one_of, whole
from qct_torch.qubo.blocks import block_sizes, solve_in_blocks
from qct_torch.qubo.codes import CODES, Code
from qct_torch.qubo.problem import Qubo, require_model_memory
from qct_torch.solvers.base import SEEDS, Request, Solution, Solver

if TYPE_CHECKING:
    import dimod

_PASSES = 8


class Answer(NamedTuple):
    """One call's bits, in the order of the variables, and what to record about the call."""

    bits: np.ndarray
    facts: dict[str, Any]


class SamplerSolver(Solver):
    """Hands each slice's explicit model to a sampler and keeps its lowest sample.

    Args:
        max_variables: A larger problem is solved in blocks of pixels, the rest held fixed.
        passes: How often each pixel then comes up. A warm request gets one pass.
        encoding: How a level is written: "binary", "unary", "one_hot" or "domain_wall".
        warm_start: Whether a sampler that takes `initial_states` is given the round's guess.
        parameters: Passed on to the sampler.
    """

    def __init__(
        self,
        sampler: "dimod.Sampler",
        max_variables: int | None = None,
        passes: int = _PASSES,
        *,
        encoding: str = "binary",
        warm_start: bool = True,
        **parameters: Any,
    ) -> None:
        self.sampler, self.parameters = sampler, parameters
        self.max_variables = max_variables
        if max_variables is not None:
            whole("max_variables", max_variables)
        self.passes = whole("passes", passes)
        self.encoding = one_of("encoding", encoding, CODES)
        self.warm_start = flag("warm_start", warm_start)
        self._guess: np.ndarray | None = None  # of the model in hand
        if parameters:
            _warn_of_unknown(parameters, sampler)

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        self._warn_of_idle_passes(problem, request.warm)
        levels, rows = list(problem.encoding.guess), []
        for index, part in enumerate(problem.slices()):
            facts: list[dict[str, Any]] = []
            if request.running is None or request.running[index]:
                levels[index] = self._solve(part, request, facts)
            rows.append(self.summary(facts))
        details = {key: [row[key] for row in rows] for key in rows[0]}
        return Solution(torch.stack(levels), details=details)

    def call_sizes(self, part: Qubo, warm: bool = False) -> list[int]:
        """The variables in each call that one slice's problem takes."""
        sizes = block_sizes(part.encoding, self.max_variables, self.encoding)
        return sizes * self.passes_for(warm) if len(sizes) > 1 else sizes

    def require_memory(self, pixels: int, bits: int) -> None:
        """Refuse a round whose model will not fit, before the work that leads up to it."""
        variables = pixels * Code(self.encoding, bits).width
        require_model_memory(min(variables, self.max_variables or variables))

    def answer(self, model: "dimod.BinaryQuadraticModel", seed: int) -> Answer:
        offered: dict[str, Any] = {"seed": seed}
        if self.warm_start and self._guess is not None:
            offered["initial_states"] = (
                self._guess[None].astype(np.int8),
                list(range(len(self._guess))),
            )
        taken = {key: offered[key] for key in offered.keys() & _parameters_of(self.sampler)}
        samples = self.sampler.sample(model, **(taken | self.parameters))
        return Answer(lowest_sample(samples, model), {})

    def summary(self, facts: list[dict[str, Any]]) -> dict[str, Any]:
        """A slice's history for the round, from its calls. The keys must always be the same."""
        return {"calls": len(facts)}

    def _solve(self, part: Qubo, request: Request, facts: list[dict[str, Any]]) -> Tensor:
        def lowest(model: "dimod.BinaryQuadraticModel", guess: np.ndarray) -> np.ndarray:
            self._guess = guess
            answer = self.answer(model, (request.seed + len(facts)) % SEEDS)
            facts.append(answer.facts)
            return answer.bits

        count = len(block_sizes(part.encoding, self.max_variables, code := self.encoding))
        if count == 0:
            return part.encoding.guess[0]
        if count == 1:
            guess = part.encoding.to_bits(part.encoding.guess[0], code).numpy(force=True)
            return part.encoding.to_levels(torch.from_numpy(lowest(part.to_bqm(code), guess)), code)
        passes = self.passes_for(request.warm)
        return solve_in_blocks(part, count, passes, lowest, request.seed, code)

    def passes_for(self, warm: bool) -> int:
        return 1 if warm else self.passes

    def _warn_of_idle_passes(self, problem: Qubo, warm: bool) -> None:
        variables = (
            problem.encoding.step[0].numel() * Code(self.encoding, problem.encoding.bits).width
        )
        unsplit = variables <= (self.max_variables or variables)
        if self.passes != _PASSES and (unsplit or self.passes_for(warm) != self.passes):
            why = "max_variables does not split the round" if unsplit else "this method takes one"
            warnings.warn(f"The solver's passes={self.passes} has no effect: {why}.", stacklevel=2)


def _parameters_of(sampler: "dimod.Sampler") -> set[str]:
    """Those that it lists, and those that its `sample` names."""
    arguments = list(inspect.signature(sampler.sample).parameters.values())[1:]
    named = {each.name for each in arguments if each.kind != each.VAR_KEYWORD}
    return named | set(getattr(sampler, "parameters", None) or ())


def _warn_of_unknown(parameters: dict[str, Any], sampler: "dimod.Sampler") -> None:
    """Samplers take any keyword, and some drop those they do not know without a word."""
    if getattr(sampler, "parameters", None) is None:
        return
    valid = _parameters_of(sampler) | {"max_variables", "passes", "encoding", "warm_start"}
    if unknown := sorted(parameters.keys() - valid):
        warnings.warn(
            f"{type(sampler).__name__} has no parameter {', '.join(unknown)}, so it has no effect. "
            f"The valid ones are {', '.join(sorted(valid))}.",
            stacklevel=2,
        )


def lowest_sample(samples: "dimod.SampleSet", model: "dimod.BinaryQuadraticModel") -> np.ndarray:
    """The best bits, read by label: samplers may reorder columns and rescale energies."""
    missing = sum(label not in samples.variables for label in model.variables)
    if missing or not len(samples):
        raise ValueError(
            f"The sampler returned {len(samples)} samples, "
            f"which lack {missing} of the {model.num_variables} variables"
        )
    labels = range(model.num_variables)
    bits = samples.record.sample[:, [samples.variables.index(label) for label in labels]] > 0
    return bits[model.energies((bits.astype(np.int8), labels)).argmin()]


def neal_solver(
    *, reads: int, sweeps: int, max_variables: int | None, passes: int, **keys: Any
) -> SamplerSolver:
    import neal

    keys.setdefault("warm_start", False)
    return SamplerSolver(
        neal.SimulatedAnnealingSampler(),
        max_variables,
        passes,
        num_reads=whole("reads", reads),
        num_sweeps=whole("sweeps", sweeps),
        **keys,
    )
