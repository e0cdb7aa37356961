"""Conjugate gradients on the normal equations (CGLS)."""

import torch
from torch import Tensor

from qct_torch.checks import whole
from qct_torch.methods.job import Job
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.qubo.data_term import DataTerm


@declares(tuning=Tuning((Dial("iterations", lambda *_: 15, is_whole=True, most=2000),)))
@torch.no_grad()
def cgn(job: Job, *, iterations: int) -> Tensor:
    iterations = whole("iterations", iterations)
    # In float32 the directions soon stop being conjugate.
    data, project = DataTerm(job.projector, job.weights.double()), job.projector.project
    image = job.start_or_zeros().double()
    residual = job.sinogram - project(image)
    direction = pull = data.pull(residual)
    size = pull.square().sum((1, 2))
    negligible = size * torch.finfo(torch.float64).eps ** 1.5
    for _ in range(iterations):
        change = project(direction)
        stride = torch.where(size > negligible, size / data.misfit(change), 0)[:, None, None]
        image, residual = image + stride * direction, residual - stride * change
        pull = data.pull(residual)
        previous, size = size, pull.square().sum((1, 2))
        direction = pull + torch.where(previous > 0, size / previous, 0)[:, None, None] * direction
        job.report(image, iterations, residual=data.misfit(residual).sqrt())
    return image.to(job.sinogram.dtype)
