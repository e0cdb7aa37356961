"""Rounds under a learned prior, which follow those of the default method."""

import warnings

import torch
from torch import Tensor

from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.calibration import Calibration
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.priors.network import LearnedPrior
from qct_torch.priors.proposal import Proposal, predicted_graph

RENEWAL_ROUNDS = 10
RENEWAL_MOMENTUM = 0.6
# In units of the grey range: the spread of an untrained prior, and the sizes of the inputs.
_SPREAD = 0.05
_USUAL_BLUR = 0.03
_USUAL_ERROR = 0.05
_EXACT_BLUR = 1e-3
_LEAST_FIRST_STEP = 1e-3


def proposed(
    network: LearnedPrior, scan: Calibration, guide: Tensor, smoothness: float
) -> tuple[Proposal, Tensor]:
    """The network's prior for `guide`, and first steps that reach as far as it pulls."""
    strength = scan.strength
    if (strength.blur.flatten() < _EXACT_BLUR)[scan.has_signal].any():
        warnings.warn(
            "The data look exact, and a learned prior can then make the image worse. "
            "Compare with a run without it.",
            stacklevel=2,
        )
    # A Gaussian prior of spread τ weighs (noise / τ)² against the misfit.
    scale = smoothness * strength.curvature * (strength.working / _SPREAD).square()
    prior = Proposal(predicted_graph(network, features(scan, guide), guide, scan.grey), scale)
    pull = scale * prior.fixed.pull(slices_last(guide.detach()))
    reach = pull.abs() / (scan.data.curvature + scale * prior.fixed.curvature())
    return prior, torch.maximum(reach, _LEAST_FIRST_STEP * scan.grey)


def features(scan: Calibration, guide: Tensor) -> Tensor:
    """The network's input, free of units: the guide, what it leaves unfitted, and the noise."""
    data, grey = scan.data, scan.grey
    with torch.no_grad():
        residual = (scan.sinogram - data.projector.project(guide.detach())) * (data.weights > 0)
        sharp = filtered_backprojection(residual, data.projector, data.weights)
        smooth = data.pull(residual) / scan.strength.curvature
        errors = [(error / (_USUAL_ERROR * grey)).asinh() for error in (sharp, smooth)]
        blur = (scan.strength.working / _USUAL_BLUR).log1p().expand_as(guide)
    return torch.stack([4 * (guide / grey - 0.5), *errors, blur], 1)
