"""Total-variation reconstruction by diagonally preconditioned PDHG (Pock and Chambolle, 2011)."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qct_torch.baselines.total_variation import clip_field, gradient, gradient_adjoint
from qct_torch.checks import flag, nonnegative, positive, whole
from qct_torch.geometry import Geometry
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.operators.sums import entry_sums
from qct_torch.operators.tensors import own_axes
from qct_torch.qubo.data_term import DataTerm
from qct_torch.rounds.job import Job

_MOST_REPORTS = 150
_CHECK_EVERY = 200


def _likely_weight(sinogram: Tensor, geometry: Geometry) -> float:
    """It suits noise of about 0.2% of the largest ray."""
    return 1e-3 * float(sinogram.abs().max()) * geometry.pixel_size * geometry.views**0.5


def _hurried(config: Mapping[str, Any]) -> dict[str, Any]:
    """The best weight shows long before the image has stopped changing."""
    iterations, tolerance = min(config["iterations"], 2000), max(config["tolerance"], 5e-4)
    return {"iterations": iterations, "tolerance": tolerance}


_TUNING = Tuning((Dial("weight", _likely_weight),), {"isotropic": (True, False)}, _hurried)


@declares(true_shapes=True, tuning=_TUNING)
@torch.no_grad()
def tv_pdhg(
    job: Job,
    *,
    iterations: int,
    weight: float,
    isotropic: bool,
    x_max: float | None,
    tolerance: float,
    step_ratio: float | None,
) -> Tensor:
    """Minimise ½ Σ w (Ax - y)² + weight * TV(x) for 0 <= x <= x_max."""
    iterations, tolerance = whole("iterations", iterations), nonnegative("tolerance", tolerance)
    radius = job.sinogram.new_tensor(nonnegative("weight", weight))
    ceiling = None if x_max is None else positive("x_max", x_max)
    flag("isotropic", isotropic)
    ratio = (
        _balanced_ratio(job, weight) if step_ratio is None else positive("step_ratio", step_ratio)
    )

    projector, sinogram = job.projector, job.sinogram
    data, root = DataTerm(projector, job.weights), job.weights.sqrt()
    image = leading = checked = job.start_or_zeros()
    # The gradient is scaled to the matrix's entries, so the steps do not depend on the unit.
    unit, field = projector.geometry.pixel_size, 0 * gradient(image)
    lengths, seen = entry_sums(projector, root)
    ray_step = 1 / (ratio * root * lengths).clamp(min=1e-20)
    field_step = unit / (2 * ratio)
    pixel_step = ratio / (seen + 2 * len(field) * unit)
    rays = torch.zeros_like(sinogram)
    keep, gain = 1 / (1 + ray_step), ray_step * root / (1 + ray_step)

    stride = -(-iterations // _MOST_REPORTS)
    for done in range(1, iterations + 1):
        rays = keep * rays + gain * (projector.project(leading) - sinogram)
        field = clip_field(field + field_step * gradient(leading), radius, isotropic)
        descent = projector.backproject(root * rays) + gradient_adjoint(field)
        previous, image = image, (image - pixel_step * descent).clamp_(0, ceiling)
        leading = 2 * image - previous
        if done % stride == 0 or done == iterations:
            misfit = data.misfit(sinogram - projector.project(image))
            job.report(image, -(-iterations // stride), residual=misfit.sqrt())
        if done % _CHECK_EVERY == 0:
            settled = _norm(image - checked) <= tolerance * _norm(image)
            if settled.all():
                break
            pixel_step, checked = pixel_step * ~settled, image
    return image


def _norm(images: Tensor) -> Tensor:
    return torch.linalg.vector_norm(images, dim=own_axes(images), keepdim=True)


def _balanced_ratio(job: Job, weight: float) -> Tensor:
    """Primal over dual step, from the sizes of the image and the duals; the 10 is measured."""
    geometry = job.projector.geometry
    size = job.sinogram.abs().amax(own_axes(job.sinogram), keepdim=True) / geometry.radius
    return (size * geometry.pixel_size / max(weight, 1e-30)).sqrt().div(10).clamp(1e-3, 1e3)
