"""Solve a round with any dimod sampler."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from qct_torch.checks import whole
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import Request, Solution, Solver

if TYPE_CHECKING:
    import dimod


class SamplerSolver(Solver):
    """Hands each slice's explicit model to a sampler and keeps its lowest sample."""

    def __init__(self, sampler: "dimod.Sampler", **parameters: Any) -> None:
        self.sampler = sampler
        self.parameters = parameters

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        levels = []
        for part in problem.slices():
            bits = self._lowest(part.to_bqm(), request.seed) if part.num_variables else np.zeros(0)
            levels.append(part.encoding.to_levels(torch.from_numpy(bits)))
        return Solution(torch.stack(levels))

    def _lowest(self, model: "dimod.BinaryQuadraticModel", seed: int) -> np.ndarray:
        seeding = {"seed": seed} if "seed" in (self.sampler.parameters or {}) else {}
        samples = self.sampler.sample(model, **(seeding | self.parameters))
        return lowest_sample(samples, model)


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


def neal_solver(*, reads: int, sweeps: int) -> SamplerSolver:
    import neal

    return SamplerSolver(
        neal.SimulatedAnnealingSampler(),
        num_reads=whole("reads", reads),
        num_sweeps=whole("sweeps", sweeps),
    )
