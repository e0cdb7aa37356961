"""Rounds under a learned prior, which follow those of the default method."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.calibration import Calibration, softened, sparsity
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.priors.network import SPREAD, Prediction
from qct_torch.priors.proposal import Proposal, graph_around

RENEWAL_ROUNDS = 10
RENEWAL_MOMENTUM = 0.6
# The features that a mirror image, and a transposed one, turn to their negatives.
MIRRORED_FEATURE, TRANSPOSED_FEATURE = -1, -2
# In units of the grey range: the sizes of the inputs.
_USUAL_BLUR = 0.03
_USUAL_ERROR = 0.05
_USUAL_DETAIL = 0.02
_EXACT_BLUR = 1e-3
_LEAST_FIRST_STEP = 1e-3
_GOLDEN = 0.618034  # of a turn: spreads views that were not taken over all directions
# See `trusted_share`. All are ratios of misfits.
_NOISE_ROOM, _MODEL_ERROR, _MODEST_RISE, _ANY_RISE = 1.4, 1.25, 1.2, 0.03
_STREAKS, _FOR_THE_UNSEEN, _FOR_STREAKS = 0.25, 2.0, 3.5
_FIRM_HOLD = 100.0


def looks_exact(scan: Calibration) -> Tensor:
    """Which slices show next to no noise."""
    return (scan.strength.blur.flatten() < _EXACT_BLUR) & scan.has_signal


@torch.no_grad()
def trusted_share(scan: Calibration, default: Tensor, learned: Tensor) -> Tensor:
    """How much of the way from one image to the other the data bear out.

    All of it, if the misfit stays near the noise's, or rises little beside what changes only in
    other views. Otherwise so little that the misfit hardly moves.
    """
    data, strength, geometry = scan.data, scan.strength, scan.data.projector.geometry
    angles = math.tau * (_GOLDEN * np.arange(geometry.views) % 1)
    others = data.projector.with_geometry(replace(geometry, angles=angles))
    change, residual = learned - default, scan.sinogram - data.projector.project(default)
    moved = data.projector.project(change)
    before, seen = data.misfit(residual), data.misfit(moved)
    rise = data.misfit(residual - moved) - before
    unseen = data.misfit(others.project(change)) - seen
    noise = (strength.blur if strength.is_given else strength.seen) * strength.unit
    of_noise = (strength.rays * noise.square()).flatten()

    is_near_noise = before + rise <= _NOISE_ROOM * of_noise
    is_modest = rise <= torch.minimum(_FOR_THE_UNSEEN * unseen, _MODEST_RISE * before)
    # Where pixels cannot fit an object's sharp edges, even its true image fits poorly.
    is_streaked = (before > _MODEL_ERROR * of_noise) & (unseen > _STREAKS * before)
    is_trusted = is_near_noise | is_modest | (is_streaked & (rise <= _FOR_STREAKS * unseen))
    shares = torch.linspace(0, 1, 21).to(seen)[:, None]
    is_harmless = shares * (rise - seen) + shares.square() * seen <= _ANY_RISE * before
    return (shares * (is_trusted | is_harmless)).amax(0).to(learned)[:, None, None]


def retreated(prediction: Prediction, back: Tensor) -> Prediction:
    """A firm hold on an image that goes `back` from the last one. What it gives up is doubt."""
    assert prediction.spread is not None
    hold, spread = torch.full_like(back, _FIRM_HOLD), torch.hypot(prediction.spread, back)
    return Prediction(back, hold, prediction.edges, spread)


def proposed(
    scan: Calibration, prediction: Prediction, guide: Tensor, smoothness: float
) -> tuple[Proposal, Tensor]:
    """The prior that was predicted for `guide`, and first steps that reach as far as it pulls."""
    strength, slices = scan.strength, scan.data.projector.geometry.slices
    target = guide + scan.grey * prediction.correction
    # A Gaussian prior of spread τ weighs (noise / τ)² against the misfit.
    scale = smoothness * strength.curvature * (strength.working / SPREAD).square()
    prior = Proposal(graph_around(target, prediction, slices), scale)
    if prediction.spread is not None:
        prior.spread = scan.grey * prediction.spread
    pull = scale * prior.fixed.pull(slices_last(guide.detach()))
    reach = pull.abs() / (scan.data.curvature + scale * prior.fixed.curvature())
    return prior, torch.maximum(reach, _LEAST_FIRST_STEP * scan.grey)


def features(scan: Calibration, guide: Tensor, earlier: Tensor | None = None) -> Tensor:
    """The network's input, free of units: the guide, what it leaves unfitted, and the noise.

    With an `earlier` image to compare, it gets the further inputs of the kinds that are not plain.
    """
    data, grey, strength = scan.data, scan.grey, scan.strength
    with torch.no_grad():
        residual = (scan.sinogram - data.projector.project(guide.detach())) * (data.weights > 0)
        sharp = filtered_backprojection(residual, data.projector, data.weights)
        smooth = data.pull(residual) / strength.curvature
        errors = [(error / (_USUAL_ERROR * grey)).asinh() for error in (sharp, smooth)]
        blur = (strength.working / _USUAL_BLUR).log1p()
    layers = [4 * (guide / grey - 0.5), *errors, blur]
    if earlier is not None:
        details = (guide - earlier, guide - softened(guide, data.projector.geometry))
        layers += [(detail / (_USUAL_DETAIL * grey)).asinh() for detail in details]
        layers += _circumstances(scan)
    return torch.stack([layer.expand_as(guide) for layer in layers], 1)


@torch.no_grad()
def _circumstances(scan: Calibration) -> list[Tensor]:
    """How well each pixel is seen, the noise without the model's error, the views and the arc."""
    strength, plane = scan.strength, scan.data.projector.geometry.plane
    coverage = (scan.data.curvature / strength.curvature).clamp(0.1, 10).log()
    noise = (strength.blur if strength.is_given else strength.seen) / _USUAL_DETAIL
    direction = [sum(wave(2 * angle) for angle in plane.angles) for wave in (math.cos, math.sin)]
    numbers = [*sparsity(plane), *(part / plane.views for part in direction)]
    return [coverage, noise.log1p(), *map(noise.new_tensor, numbers)]
