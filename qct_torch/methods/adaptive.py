"""Our default method, `qubo`: adaptive intervals, momentum and a prior that sets itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qct_torch import memory
from qct_torch.checks import flag, nonnegative, positive, whole, within
from qct_torch.kernels.lanes import lanes_for
from qct_torch.methods.calibration import grey_range, start_image, unit_mean
from qct_torch.methods.descent import Descent, slices_last
from qct_torch.methods.job import Estimate, Job
from qct_torch.methods.learned import LearnedPreset
from qct_torch.methods.loop import Preset, Stage
from qct_torch.methods.materials import MaterialPreset
from qct_torch.methods.uncertainty import sampled_spread
from qct_torch.operators.tensors import total
from qct_torch.priors.network import as_prior
from qct_torch.priors.nonlocal_tv import NonLocalTV, disc_offsets, penalty_rise
from qct_torch.priors.strength import Strength
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import Graph
from qct_torch.qubo.implicit import Quadratic
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.qubo.problem import Qubo

# Steps and changes are in units of the grey range.
_FIRST_STEP = 0.006
_LEAST_STEP = 1e-7
# Rounds between renewals of the prior's guide, which are also the checks for convergence.
_PERIOD = 5
_SETTLED_NOISE = 0.06
_SETTLED_BY_SIDE = 5e-7
# Exact data would leave the gradient's system singular.
_LEAST_DUE = 0.01
# Arrays alive at the peak of a round, beside four copies of the prior's edges.
_WORKING_IMAGES = 30
_WORKING_SINOGRAMS = 25


@dataclass(frozen=True)
class QuboSettings:
    """The keys of conf/method/qubo.yaml."""

    rounds: int
    smoothness: float
    noise: float | None
    tolerance: float
    uncertainty: bool
    materials: Any
    prior: Any
    momentum: float
    guard: bool
    grow: float
    shrink: float
    radius: float
    patches: bool
    feedback: float

    def __post_init__(self) -> None:
        whole("rounds", self.rounds, least=0)
        positive("smoothness", self.smoothness)
        if self.noise is not None:
            nonnegative("noise", self.noise)
        nonnegative("tolerance", self.tolerance)
        for name in ("uncertainty", "guard", "patches"):
            flag(name, getattr(self, name))
        for name in ("momentum", "feedback"):
            within(name, getattr(self, name), 0, 1)
        within("grow", self.grow, 1, 10)
        within("shrink", self.shrink, 0.01, 1)
        within("radius", self.radius, 1, 5)


class AdaptivePreset(Preset, Stage):
    """Minimises misfit + strength * non-local TV. docs/methods.md explains each part."""

    running: Tensor
    roughness: Tensor
    warm = True

    def __init__(self, job: Job, settings: QuboSettings) -> None:
        self.settings, self.rounds, self.seed = settings, settings.rounds, job.seed
        weights = slices_last(unit_mean(job.weights))
        self.sinogram = sinogram = slices_last(job.sinogram * (weights > 0))
        self.data = DataTerm(job.projector, weights)
        own_start = start_image(sinogram, job.projector, weights)
        grey = grey_range(own_start)
        self.running = self.has_signal = (grey > 0).flatten() | (job.start is not None)
        self.grey = torch.where(grey > 0, grey, 1)
        self.start = slices_last(own_start if job.start is None else job.start.clamp(min=0))
        self.image = self.checked = self.start

        step = torch.ones_like(self.image) * _FIRST_STEP * self.grey
        intervals = AdaptiveIntervals(step, _LEAST_STEP * self.grey, settings.grow, settings.shrink)
        self.descent = Descent(self.data, sinogram, self.start, intervals, settings.momentum)
        self.surplus = torch.zeros_like(sinogram)  # added to the data: Bregman's iteration
        self.strength = Strength(sinogram, self.data, self.grey, own_start, settings.noise)
        self.strength.update(self.descent.residual)
        self._renew_prior()

    def stages(self) -> Iterator[Stage]:
        yield self

    def pose(self) -> Qubo:
        return self.descent.pose(*self.round_prior())

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        image, strength = problem.encoding.image(levels), self.strength
        roughness = self.prior.roughness(image / self.grey, self.epsilon)
        # The prior is stated in units of the grey range, and its quadratic in the image's own.
        scale = problem.prior_scale * self.grey.flatten().double().square()
        rise = self.descent.misfit_rise(residual)
        rise += scale * penalty_rise(self.roughness, roughness, strength.knee)
        accepted = (rise <= 0) | (not self.settings.guard)
        kept = (accepted & self.running)[:, None, None]

        self.descent.move(problem, levels, residual, kept)
        self.image = self.descent.image
        self.roughness = torch.where(kept, roughness, self.roughness)
        unfitted = self.descent.residual - self.surplus
        self._advance(unfitted)
        penalty = (1 + roughness / strength.knee).log_().sum((1, 2), dtype=torch.float64)
        return {
            "energy": self.data.misfit(residual) + scale * strength.knee.flatten() * penalty,
            "residual": self.data.misfit(unfitted).sqrt(),
            "variables": [2 * image[0].numel()] * len(image),
            "accepted": accepted,
            "noise": strength.noise.flatten(),
        }

    def round_prior(self) -> tuple[Graph, Tensor]:
        graph = self.prior.graph(self.roughness, self.strength.knee)
        return graph, self.settings.smoothness * self.strength.prior_scale

    def quadratic(self, weights: Tensor) -> Quadratic:
        graph, scale = self.round_prior()
        # Once the surplus has settled, it is as if the prior had only its due strength.
        scale = scale * self.strength.due.clamp(min=_LEAST_DUE) if self.settings.feedback else scale
        data = DataTerm(self.data.projector, unit_mean(weights))
        return Quadratic(data, graph, scale, self.image > 0)

    def estimate(self) -> Estimate:
        return self.estimate_of(self)

    def estimate_of(self, last: Any) -> Estimate:
        """The result when `last` is the last stage."""
        spread = None
        if self.settings.uncertainty:
            (graph, scale), noise = last.round_prior(), self.strength.working_noise
            spread = sampled_spread(self.data, graph, scale, last.image, noise, self.seed)
        return Estimate(last.image, self.start, spread)

    def _advance(self, unfitted: Tensor) -> None:
        self.strength.update(unfitted, self.running[:, None, None])
        # The rounds may use a stronger prior than the noise calls for; the surplus offsets that.
        due = self.strength.due
        change = self.settings.feedback * ((1 - due) * unfitted - due * self.surplus)
        self.surplus = self.surplus + change
        self.descent.shift_target(change)
        if self.descent.done % _PERIOD == 0:
            self.running = self.running & ~self._settled()
            self.checked = self.image
            if self.running.any():
                self._renew_prior()

    def _settled(self) -> Tensor:
        pixels = self.image[0].numel()
        change = (total(((self.image - self.checked) / self.grey).square()) / pixels).sqrt()
        bound = _SETTLED_NOISE * self.strength.blur + _SETTLED_BY_SIDE * math.sqrt(pixels)
        return (change < self.settings.tolerance * bound).flatten()

    def _renew_prior(self) -> None:
        image, offsets = self.image / self.grey, disc_offsets(self.settings.radius)
        self.prior = NonLocalTV.guided_by(image, offsets, self.settings.patches)
        self.epsilon = self.strength.epsilon
        self.roughness = self.prior.roughness(slices_last(image), self.epsilon)


def qubo(job: Job, **options: Any) -> Preset:
    settings = QuboSettings(**options)
    prior = as_prior(settings.prior)
    if settings.materials is not None and (settings.uncertainty or prior):
        raise ValueError("materials goes with neither an uncertainty map nor a learned prior")
    _require_memory(job, settings)
    with torch.no_grad():
        if settings.materials is not None:
            return MaterialPreset(job, settings.materials, settings.rounds, settings.smoothness)
        preset = AdaptivePreset(job, settings)
    if prior is None:
        return preset
    is_ours = prior is not settings.prior
    return LearnedPreset(preset, prior.to(job.sinogram.device) if is_ours else prior)


def _require_memory(job: Job, settings: QuboSettings) -> None:
    geometry, slices = job.projector.geometry, len(job.sinogram)
    images = _WORKING_IMAGES + 4 * len(disc_offsets(settings.radius))
    values = images * math.prod(geometry.shape) + _WORKING_SINOGRAMS * job.sinogram[0].numel()
    on_host = values * job.sinogram.element_size() * len(lanes_for(slices)) * job.sinogram.is_cpu
    memory.require(
        on_host + job.projector.bytes_to_build(job.sinogram.device),
        "Reconstructing {} slice(s) of {}x{} pixels".format(slices, *geometry.shape),
        "Reduce the image size, the number of views or the slices in a batch.",
    )
