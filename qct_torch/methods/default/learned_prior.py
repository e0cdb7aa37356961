"""Rounds under a learned prior, which follow those of the default method."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.default.start import Calibration, softened, sparsity
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.priors.network import SPREAD
from qct_torch.priors.proposal import Proposal, graph_around, predicted
from qct_torch.priors.reweighted import QuadraticPrior, checked_graph
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import Anchor, anchored
from qct_torch.rounds.cross_validation import BestStep

RENEWAL_ROUNDS = 10
RENEWAL_MOMENTUM = 0.6
# In units of the grey range: the sizes of the inputs.
_USUAL_BLUR = 0.03
_USUAL_ERROR = 0.05
_USUAL_DETAIL = 0.02
_EXACT_BLUR = 1e-3
_LEAST_FIRST_STEP = 1e-3
_TOLD = 0.85  # the built-in network learned from noise that was read in air, which is less
_FIRM_HOLD = 1e4


def looks_exact(scan: Calibration) -> Tensor:
    """Which slices show next to no noise."""
    return (scan.strength.blur.flatten() < _EXACT_BLUR) & scan.has_signal


def trusted_share(scan: Calibration, step: BestStep) -> Tensor:
    """How much of a network's change to keep, given the `step` along it that predicts best.

    All of it, if that predicts withheld views no worse than none; and nothing for a short step,
    since later renewals go further than the one that was tried. The views are blind to the noise
    that a network takes for detail; so it gets no more than the share of independent noise in the
    variance. One that has learned from other noise too loses up to a half, for correlation alone.
    """
    correlation = scan.strength.level.correlation
    familiar = scan.strength.seen_share.square() / correlation
    if scan.tells_flaws:
        familiar = correlation.pow(-2).clamp(min=1 / 2)
    return (3 * step.best - 1 / 2).clamp(0, 1).minimum(familiar)


def _told_blur(scan: Calibration) -> Tensor:
    return _TOLD * scan.strength.working * (1 if scan.tells_flaws else scan.strength.seen_share)


def proposed(
    scan: Calibration, network: Any, guide: Tensor, default: Tensor, data: DataTerm
) -> Proposal:
    """The quadratic that a network or a user's prior proposes for `guide`, in the image's unit."""
    if isinstance(network, QuadraticPrior):
        blur = scan.strength.working
        graph = checked_graph(network.quadratic(guide / scan.grey, blur), guide)
        anchor = graph.anchor and Anchor(graph.anchor.weights, scan.grey * graph.anchor.target)
        return Proposal(replace(graph, anchor=anchor), scan.strength.curvature * blur.square())
    inputs = features(scan, guide, None if network.kind == "plain" else default, data)
    prediction = predicted(network, inputs)
    # A Gaussian prior of spread τ weighs (noise / τ)² against the misfit.
    scale = scan.strength.curvature * (_told_blur(scan) / SPREAD).square()
    prior = Proposal(graph_around(guide + scan.grey * prediction.correction, prediction), scale)
    prior.spread = None if prediction.spread is None else scan.grey * prediction.spread
    return prior


def retreated(scan: Calibration, last: Proposal, guide: Tensor, back: Tensor) -> Proposal:
    """A firm hold on an image that goes `back` from the guide. What it gives up is doubt."""
    # Against the misfit, however faint the noise: or the rounds would fit the rays afresh.
    scale = scan.strength.curvature * (_told_blur(scan) / SPREAD).square().clamp(min=1)
    prior = Proposal(anchored(torch.full_like(guide, _FIRM_HOLD), guide + back), scale)
    prior.spread = None if last.spread is None else torch.hypot(last.spread, back)
    return prior


def first_steps(scan: Calibration, prior: Proposal, guide: Tensor) -> Tensor:
    """They reach as far as the prior pulls."""
    pull = prior.scale * prior.fixed.pull(slices_last(guide.detach()))
    reach = pull.abs() / (scan.data.curvature + prior.scale * prior.fixed.curvature())
    return torch.maximum(reach.nan_to_num(0), _LEAST_FIRST_STEP * scan.grey)


def features(
    scan: Calibration, guide: Tensor, earlier: Tensor | None = None, data: DataTerm | None = None
) -> Tensor:
    """The network's input, free of units: the guide, what it leaves unfitted, and the noise.

    With an `earlier` image to compare, it gets the further inputs of the kinds that are not plain.
    `data` may lack some of the scan's views.
    """
    data, grey, strength = data or scan.data, scan.grey, scan.strength
    with torch.no_grad():
        residual = (scan.sinogram - data.projector.project(guide.detach())) * (data.weights > 0)
        smooth, unit = data.pull(residual) / strength.curvature, _USUAL_ERROR * grey
        if scan.tells_flaws:  # at a low dose the rays' weights matter, and the noise is far larger
            sharp = filtered_backprojection(data.weights * residual, data.projector, data.weights)
            sharp = sharp / scan.mean_weights
            unit = torch.hypot(unit, strength.working * grey)
        else:
            sharp = filtered_backprojection(residual, data.projector, data.weights)
        errors = [(error / unit).asinh() for error in (sharp, smooth)]
        blur = (_told_blur(scan) / _USUAL_BLUR).log1p()
    layers = [4 * (guide / grey - 0.5), *errors, blur]
    if earlier is not None:
        details = (guide - earlier, guide - softened(guide))
        layers += [(detail / (_USUAL_DETAIL * grey)).asinh() for detail in details]
        layers += _circumstances(scan)
    return torch.stack([layer.expand_as(guide) for layer in layers], 1)


@torch.no_grad()
def _circumstances(scan: Calibration) -> list[Tensor]:
    """How well each pixel is seen, the noise that the rays show, the views and the arc."""
    strength, geometry = scan.strength, scan.data.projector.geometry
    coverage = (scan.data.curvature / strength.curvature).clamp(0.1, 10).log()
    noise = _TOLD * strength.seen / _USUAL_DETAIL
    angles = geometry.angles if geometry.is_known else ()
    direction = [sum(wave(2 * angle) for angle in angles) for wave in (math.cos, math.sin)]
    numbers = [*sparsity(geometry), *(part / geometry.views for part in direction)]
    return [coverage, noise.log1p(), *map(noise.new_tensor, numbers)]
