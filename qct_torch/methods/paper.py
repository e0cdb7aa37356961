"""Algorithm 1 of Wang et al., and the fixed global encoding it is compared with."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qct_torch.checks import flag, nonnegative, positive, whole, within
from qct_torch.config import warn_of_idle
from qct_torch.methods.sart import Sart
from qct_torch.methods.traits import Rounds, declares
from qct_torch.operators.tensors import total
from qct_torch.qubo.balancing import PercentileBalance
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import FOUR_NEIGHBOURS, edge_preserving
from qct_torch.qubo.implicit import Quadratic
from qct_torch.qubo.intervals import BoundaryHitIntervals, FixedIntervals, Intervals
from qct_torch.qubo.problem import Qubo
from qct_torch.rounds.job import Estimate, Job
from qct_torch.rounds.loop import Preset, Stage

_MOST_BITS = 16


class PaperPreset(Preset, Stage):
    """SART start, active set, edge-preserving prior and percentile balancing."""

    def __init__(
        self,
        job: Job,
        intervals: Callable[[Tensor], Intervals],
        *,
        rounds: int,
        start_iterations: int,
        mask: bool,
        prior: bool,
        epsilon: float,
        lambda_data: float,
        lambda_prior: float,
        balance: bool,
        percentile: float,
    ) -> None:
        self.rounds = whole("rounds", rounds, least=0)
        self.offsets = FOUR_NEIGHBOURS if flag("prior", prior) else ()
        self.epsilon = positive("epsilon", epsilon)
        self.lambda_data = positive("lambda_data", lambda_data)
        self.lambda_prior = nonnegative("lambda_prior", lambda_prior) * job.strength
        percentile = within("percentile", percentile, 0, 100)
        self.balance = PercentileBalance(percentile) if flag("balance", balance) else None
        iterations = whole("start_iterations", start_iterations)
        flag("mask", mask)
        if not prior:
            idle = {"epsilon": epsilon, "lambda_prior": lambda_prior}
            warn_of_idle("with prior=false", "method", "qubo_paper", idle)
        if not balance:
            warn_of_idle("with balance=false", "method", "qubo_paper", {"percentile": percentile})

        self.sinogram = job.sinogram.detach()
        self.data = DataTerm(job.projector, job.weights.detach())
        start = job.start
        if start is None:
            start = Sart(self.sinogram, job.projector, self.data.weights).run(iterations)
        self.image = self.start = start
        self.intervals = intervals(start > 0 if mask else torch.ones_like(start, dtype=torch.bool))

    def stages(self) -> Iterator[Stage]:
        yield self

    def estimate(self) -> Estimate:
        return Estimate(self.image, self.start)

    def quadratic(self, weights: Tensor) -> Quadratic:
        with torch.no_grad():
            problem = self.pose()
        if not (self.offsets and self.lambda_prior):
            raise ValueError("Without a prior the minimiser is not unique, so it has no gradient")
        if self.balance:  # which undoes any common factor of the weights
            weights = weights * (total(weights).detach() / total(weights))
        scale = (problem.prior_scale / problem.data_scale).to(weights)[:, None, None]
        free = (self.image > 0) & (self.image < (1 - 1e-6) * self.intervals.x_max)
        return Quadratic(DataTerm(self.data.projector, weights), problem.graph, scale, free)

    def pose(self) -> Qubo:
        encoding = self.intervals.encode(self.image)
        ones = self.image.new_ones(len(self.image), dtype=torch.float64)
        problem = Qubo(
            self.data,
            edge_preserving(self.image, self.epsilon, self.offsets),
            encoding,
            self.sinogram - self.data.projector.project(encoding.image(encoding.guess)),
            ones,
            ones,
            (len(ones),),
        )
        data, prior = self.balance(problem) if self.balance else (ones, ones)
        return replace(
            problem, data_scale=self.lambda_data * data, prior_scale=self.lambda_prior * prior
        )

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        encoding = problem.encoding
        self.image = encoding.image(levels)
        self.intervals.update(encoding, levels)
        return {
            "energy": problem.objective(self.image, residual),
            "residual": self.data.misfit(residual).sqrt(),
            "variables": (encoding.step > 0).sum((1, 2)) * encoding.bits,
        }


def _rounds(options: Mapping[str, Any]) -> Rounds:
    nonnegative("lambda_prior", options["lambda_prior"])
    return Rounds(
        whole("rounds", options["rounds"], least=0), whole("bits", options["bits"]), False
    )


@declares(poses_qubos=True, by_view=True, volumes=False, rounds=_rounds)
def qubo_paper(
    job: Job, *, bits: int, x_max: float, r_init: float, r_min: float, shrink: float, **shared: Any
) -> PaperPreset:
    bits, x_max = whole("bits", bits, most=_MOST_BITS), positive("x_max", x_max)
    r_init, r_min = positive("r_init", r_init), positive("r_min", r_min)
    if not r_min <= r_init <= x_max / 2:
        raise ValueError(
            f"The half-widths must satisfy r_min <= r_init <= x_max / 2, "
            f"got {r_min:g}, {r_init:g} and x_max={x_max:g}"
        )
    if not 0 < positive("shrink", shrink) < 1:
        raise ValueError(f"shrink must lie between 0 and 1, got {shrink!r}")
    preset = PaperPreset(
        job,
        lambda active: BoundaryHitIntervals(active, bits, x_max, r_init, r_min, shrink),
        **shared,
    )
    _warn_of_other_units(preset.start, r_min, x_max)
    return preset


@declares(poses_qubos=True, by_view=True, volumes=False, rounds=_rounds)
def qubo_fixed(job: Job, *, bits: int, x_max: float, **shared: Any) -> PaperPreset:
    bits, x_max = whole("bits", bits, most=_MOST_BITS), positive("x_max", x_max)
    preset = PaperPreset(job, lambda active: FixedIntervals(active, bits, x_max), **shared)
    _warn_of_other_units(preset.start, x_max / (2**bits - 1) / 2, x_max)
    return preset


def _warn_of_other_units(start: Tensor, resolution: float, x_max: float) -> None:
    peak = float(start.max())
    if peak > 0 and not resolution < peak < 2 * x_max:
        warnings.warn(
            f"The paper's methods work in grey levels from 0 to x_max={x_max:g}, but the start "
            f"image reaches {peak:.3g}. Scale the sinogram, or use method=qubo.",
            stacklevel=2,
        )
