"""How the default method takes the rays: their weights, and a blur like that of its pixels."""

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.job import Job
from qct_torch.operators.tensors import folded, total
from qct_torch.priors.noise import measured_noise, unbiased
from qct_torch.priors.strength import Level, within_object
from qct_torch.qubo.data_term import DataTerm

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
        faint = usable * (mass <= mass.amax((1, 2), keepdim=True) / 10).add(1e-6)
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
    rays = sinogram.where(data.weights > 0, torch.nan).unflatten(2, (geometry.bins, -1))
    bends = functional.pad(rays, (0, 0, 1, 1), value=torch.nan).diff(n=2, dim=2)
    bins = geometry.pixel_size * geometry.magnification / geometry.bin_size
    return slices_last(min(_PIXEL_BLUR * bins**2, 1 / 4) * bends.flatten(2).nan_to_num(0))


def unit_mean(weights: Tensor) -> Tensor:
    """Ray weights scaled so that those above 0 average 1."""
    return weights / (total(weights) / total((weights > 0).to(weights)))


def _ray_noise(job: Job) -> tuple[Tensor, Tensor]:
    """Each ray's variance and each slice's correlation, as the rays or else the gauge show."""
    projector, variances, models = job.projector, [], []
    side = max(projector.geometry.shape[-2:])
    for rays, weights in zip(*map(projector.by_row, (job.sinogram, job.weights)), strict=True):
        rays = rays * (weights > 0)
        models.append((job.gauge and job.gauge.noise_model) or measured_noise(rays, weights, side))
        variances.append(models[-1].variance(rays, unbiased(weights, rays)))
    lines = torch.stack(variances).unflatten(1, projector.geometry.sinogram_shape[:-1])
    correlation = lines.new_tensor([[[model.correlation]] for model in models])
    return folded(lines) if projector.geometry.is_volume else lines, correlation
