"""How the default method takes the rays: their weights, and a blur like that of its pixels."""

import warnings

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.lanes import slices_last
from qct_torch.operators.tensors import own_axes, per_slice, total
from qct_torch.priors.noise import Noise, measured_noise, unbiased
from qct_torch.priors.strength import Level, within_object
from qct_torch.qubo.data_term import DataTerm, unit_mean
from qct_torch.rounds.job import Job

_PIXEL_BLUR = 1 / 12  # a pixel's variance: the factor on second differences that blurs by two
# What pixels and the prior cannot model is much alike in all rays, so it evens out their weights.
# A small part of it calls for a stronger prior. Both vanish with the noise.
_EVENING_BLUR, _EVENING_TO_NOISE = 0.1, 4
_MODEL_BLUR, _MODEL_TO_NOISE = 0.036, 16


def weighed(job: Job, start: Tensor, grey: Tensor) -> tuple[Tensor, Level]:
    """The misfit's weights by the noise model, and the noise that they let through.

    Both follow the job's weights with a gradient, for a fixed model.
    """
    usable = job.weights > 0
    with torch.no_grad():
        variance, correlation = _ray_noise(job)
        is_noisy = total(variance.where(usable, 0)) > 0
        variance = (variance / grey.square()).where(usable & is_noisy, 1)
        mass = (job.sinogram.clamp(min=0) / grey + 1e-20) * usable
        seen_by = job.projector.curvature(usable.to(variance))
        unit = within_object(seen_by, start / grey)
    if job.weights.requires_grad and torch.is_grad_enabled():
        # The noise's level is read from the faintest rays, and follows their weights.
        faint = usable * (mass <= mass.amax(own_axes(mass), keepdim=True) / 10).add(1e-6)
        change = job.weights.where(usable, 1) / job.weights.detach().where(usable, 1)
        variance = variance * (total(faint * change) / total(faint)) / change
    typical = (total(mass * variance.log()) / total(mass)).exp()
    evening = (_EVENING_BLUR**2 * unit).minimum(_EVENING_TO_NOISE * typical)
    model = (_MODEL_BLUR**2 * unit).minimum(_MODEL_TO_NOISE * typical)
    weights = unit_mean(torch.where(is_noisy, usable * typical / (variance + evening), job.weights))
    gains = mass * weights.square() / total(mass * weights)
    noise, both = (
        total(gains * each).sqrt() * grey * is_noisy for each in (variance, variance + model)
    )
    return slices_last(weights), Level(noise, both, correlation)


def softening(sinogram: Tensor, data: DataTerm) -> Tensor:
    """What a slight blur along the bins adds to the rays.

    Square pixels blur. To fit an object with finer detail than theirs they would overshoot at its
    edges, unless its rays are blurred likewise.
    """
    geometry = data.projector.geometry
    rays = sinogram.where(data.weights > 0, torch.nan)
    bends = functional.pad(rays, (1, 1), value=torch.nan).diff(n=2)
    bins = geometry.pixel_size * geometry.magnification / geometry.bin_size
    return slices_last(min(_PIXEL_BLUR * bins**2, 1 / 4) * bends.nan_to_num(0))


def _ray_noise(job: Job) -> tuple[Tensor, Tensor]:
    """Each ray's variance and each slice's correlation, as the rays or else the gauge show."""
    geometry, variances, models = job.projector.geometry, [], []
    side, shared = geometry.side, job.gauge and job.gauge.noise_model
    if not geometry.is_ordered:
        warnings.warn(
            "The operator's data vary smoothly along no axis, so their noise cannot be measured "
            "and only what no image fits counts as such. For noisy data, give noise=.",
            stacklevel=2,
        )
        shared = Noise()
    for rays, weights in zip(*map(job.projector.by_row, (job.sinogram, job.weights)), strict=True):
        rays = rays * (weights > 0)
        models.append(shared or measured_noise(rays, weights, side))
        variances.append(models[-1].variance(rays, unbiased(weights, rays)))
    lines = slices_last(torch.stack(variances).view(job.sinogram.shape))
    return lines, per_slice(lines.new_tensor([model.correlation for model in models]), lines)
