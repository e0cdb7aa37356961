"""SART passes that alternate with total-variation denoising."""

import torch
from torch import Tensor

from qct_torch.baselines.total_variation import clip_field, gradient, gradient_adjoint
from qct_torch.checks import nonnegative, whole
from qct_torch.methods.sart import Sart
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.operators.tensors import own_axes
from qct_torch.qubo.data_term import DataTerm
from qct_torch.rounds.job import Job

_DIALS = (
    Dial("tv_weight", lambda *_: 0.005),
    Dial("iterations", lambda *_: 20, is_whole=True, most=100),
)


@declares(by_view=True, true_shapes=True, tuning=Tuning(_DIALS))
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
        image = denoise(image, weight * image.amax(own_axes(image), True), steps).clamp(min=0)
        residual = job.sinogram - job.projector.project(image)
        job.report(image, iterations, residual=data.misfit(residual).sqrt())
    return image


def denoise(image: Tensor, weight: Tensor, steps: int) -> Tensor:
    """Minimise ½‖x - image‖² + weight * TV(x) by projected gradient steps on the dual."""
    field, smooth = 0 * gradient(image), image
    step = 1 / (4 * len(field))  # one over the Laplacian's largest eigenvalue
    for _ in range(steps):
        field = clip_field(field + step * gradient(smooth), weight, isotropic=True)
        smooth = image - gradient_adjoint(field)
    return smooth
