"""SART passes that alternate with total-variation denoising."""

import torch
from torch import Tensor

from qct_torch.baselines.total_variation import clip_field, gradient, gradient_adjoint
from qct_torch.checks import nonnegative, whole
from qct_torch.methods.job import Job
from qct_torch.methods.sart import Sart
from qct_torch.methods.traits import declares
from qct_torch.qubo.data_term import DataTerm

# One over the largest eigenvalue of the 2D Laplacian.
_DUAL_STEP = 1 / 8


@declares(by_view=True)
@torch.no_grad()
def sart_tv(
    job: Job, *, iterations: int, sart_iterations: int, tv_weight: float, tv_iterations: int
) -> Tensor:
    iterations = whole("iterations", iterations)
    updates = whole("sart_iterations", sart_iterations)
    weight, steps = nonnegative("tv_weight", tv_weight), whole("tv_iterations", tv_iterations)
    sart, data = (
        Sart(job.sinogram, job.projector, job.weights),
        DataTerm(job.projector, job.weights),
    )
    image = job.start_or_zeros()
    for _ in range(iterations):
        image = sart.run(updates, image)
        image = denoise(image, weight * image.amax((1, 2), keepdim=True), steps).clamp(min=0)
        residual = job.sinogram - job.projector.project(image)
        job.report(image, iterations, residual=data.misfit(residual).sqrt())
    return image


def denoise(image: Tensor, weight: Tensor, steps: int) -> Tensor:
    """Minimise ½‖x - image‖² + weight * TV(x) by projected gradient steps on the dual."""
    field, smooth = image.new_zeros(2, *image.shape), image
    for _ in range(steps):
        field = clip_field(field + _DUAL_STEP * gradient(smooth), weight, isotropic=True)
        smooth = image - gradient_adjoint(field)
    return smooth
