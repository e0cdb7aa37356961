"""Conjugate gradients on the normal equations (CGLS)."""

from itertools import islice

import torch
from torch import Tensor

from qct_torch.checks import whole
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.operators.least_squares import least_squares
from qct_torch.qubo.data_term import DataTerm
from qct_torch.rounds.job import Job

_STEPS = Dial("iterations", lambda *_: 15, is_whole=True, most=2000)


@declares(true_shapes=True, tuning=Tuning((_STEPS,)))
@torch.no_grad()
def cgn(job: Job, *, iterations: int) -> Tensor:
    iterations = whole("iterations", iterations)
    # In float32 the directions soon stop being conjugate.
    data, start = DataTerm(job.projector, job.weights.double()), job.start_or_zeros().double()
    steps = least_squares(job.projector, job.sinogram.double(), data.weights, start)
    for image, residual in islice(steps, iterations):
        job.report(image, iterations, residual=data.misfit(residual).sqrt())
    return image.to(job.sinogram.dtype)
