"""`qubo` with a learned prior: the default rounds, then rounds under the network's quadratic."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from qct_torch.kernels.stencils import neighbours
from qct_torch.methods.calibration import filtered_backprojection, unit_mean
from qct_torch.methods.descent import Descent, slices_last
from qct_torch.methods.job import Estimate
from qct_torch.methods.loop import Preset, Stage
from qct_torch.priors.network import OFFSETS, LearnedPrior
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import Anchor, Graph
from qct_torch.qubo.implicit import Quadratic
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.qubo.problem import Qubo

if TYPE_CHECKING:
    from qct_torch.methods.adaptive import AdaptivePreset

RENEWAL_ROUNDS = 10
# In units of the grey range: the spread of an untrained prior, and the sizes of the inputs.
_SPREAD = 0.05
_USUAL_BLUR = 0.03
_USUAL_ERROR = 0.05
_EXACT_BLUR = 1e-3
_LEAST_FIRST_STEP = 1e-3
_LEAST_STEP = 1e-7
_MOMENTUM = 0.6


class LearnedPreset(Preset):
    def __init__(self, first: "AdaptivePreset", prior: LearnedPrior) -> None:
        self.first, self.prior = first, prior
        self.rounds = first.rounds + prior.renewals * RENEWAL_ROUNDS

    def stages(self) -> Iterator[Stage]:
        self.stage: AdaptivePreset | Renewal = self.first
        yield self.stage
        if (self.first.strength.blur.flatten() < _EXACT_BLUR)[self.first.has_signal].any():
            warnings.warn(
                "The data look exact, and a learned prior can then make the image worse. "
                "Compare with a run without it.",
                stacklevel=2,
            )
        for _ in range(self.prior.renewals):
            self.stage = Renewal(self.first, self.prior, self.stage.image)
            yield self.stage

    def estimate(self) -> Estimate:
        return self.first.estimate_of(self.stage)


class Renewal(Stage):
    """Rounds from `guide` under the prior that the network predicts from it."""

    warm = True
    rounds = RENEWAL_ROUNDS
    running: Tensor

    def __init__(self, first: "AdaptivePreset", prior: LearnedPrior, guide: Tensor) -> None:
        self.data, grey, strength = first.data, first.grey, first.strength
        self.running = first.has_signal
        # A Gaussian prior of spread τ weighs (noise / τ)² against the misfit.
        self.scale = first.settings.smoothness * strength.curvature
        self.scale = self.scale * (strength.working / _SPREAD).square()
        self.predicted = predicted_graph(prior, features(first, guide), guide, grey)
        with torch.no_grad():
            self.graph = self.predicted.mapped(lambda values: slices_last(values.detach()))
            self.image = slices_last(guide.detach())
            pull = self.scale * self.graph.pull(self.image)
            reach = pull.abs() / (self.data.curvature + self.scale * self.graph.curvature())
            step = torch.maximum(reach, _LEAST_FIRST_STEP * grey)
            intervals = AdaptiveIntervals(
                step, _LEAST_STEP * grey, first.settings.grow, first.settings.shrink
            )
            self.descent = Descent(self.data, first.sinogram, self.image, intervals, _MOMENTUM)
            self.penalty = self.graph.penalty(self.image)

    def pose(self) -> Qubo:
        return self.descent.pose(*self.round_prior())

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        penalty = self.graph.penalty(problem.encoding.image(levels))
        rise = self.descent.misfit_rise(residual) + problem.prior_scale * (penalty - self.penalty)
        accepted = (rise <= 0) & self.running
        self.descent.move(problem, levels, residual, accepted[:, None, None])
        self.image, self.penalty = self.descent.image, torch.where(accepted, penalty, self.penalty)
        return {
            "energy": self.data.misfit(residual) + problem.prior_scale * penalty,
            "residual": self.data.misfit(self.descent.residual).sqrt(),
            "variables": [2 * levels[0].numel()] * len(levels),
            "accepted": accepted,
        }

    def round_prior(self) -> tuple[Graph, Tensor]:
        return self.graph, self.scale

    def quadratic(self, weights: Tensor) -> Quadratic:
        data = DataTerm(self.data.projector, unit_mean(weights))
        return Quadratic(data, self.predicted, self.scale, self.image > 0)


def features(first: "AdaptivePreset", guide: Tensor) -> Tensor:
    """The network's input, free of units: the guide, what it leaves unfitted, and the noise."""
    data, grey = first.data, first.grey
    with torch.no_grad():
        residual = (first.sinogram - data.projector.project(guide.detach())) * (data.weights > 0)
        sharp = filtered_backprojection(residual, data.projector, data.weights)
        smooth = data.pull(residual) / first.strength.curvature
        errors = [(error / (_USUAL_ERROR * grey)).asinh() for error in (sharp, smooth)]
        blur = (first.strength.working / _USUAL_BLUR).log1p().expand_as(guide)
    return torch.stack([4 * (guide / grey - 0.5), *errors, blur], 1)


def predicted_graph(prior: LearnedPrior, inputs: Tensor, guide: Tensor, grey: Tensor) -> Graph:
    """Σ hold * d² + Σ edges * (d - neighbour's d)², where d is the image less the target."""
    # Alone, a slice rounds as it would in any batch.
    parts = inputs.split(len(inputs) if torch.is_grad_enabled() or not inputs.is_cpu else 1)
    correction, hold, edges = map(torch.cat, zip(*map(prior, parts), strict=True))
    target = guide + grey * correction
    graph = Graph(OFFSETS, edges * neighbours(OFFSETS, torch.ones_like(hold[:1])))
    return Graph(OFFSETS, graph.weights, Anchor(hold, target - graph.pull(target) / hold))
