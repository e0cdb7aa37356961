"""Plug-and-play priors by ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

from typing import Any

import torch
from torch import Tensor

from qct_torch.baselines.denoisers import make_denoiser
from qct_torch.checks import positive, whole
from qct_torch.methods.default.start import grey_range, start_image
from qct_torch.methods.functions import evaluating
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.operators.tensors import total
from qct_torch.priors.reweighted import denoised
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import anchored
from qct_torch.qubo.implicit import Accuracy, Quadratic, inverse_hessian
from qct_torch.rounds.job import Job

_DIALS = (Dial("penalty", lambda *_: 0.1), Dial("sigma", lambda *_: 0.06, most=0.5))


@declares(true_shapes=True, tuning=Tuning(_DIALS, {"denoiser": ("tv", "nl_means")}))
@torch.no_grad()
def pnp(
    job: Job, *, denoiser: Any, sigma: float, penalty: float, iterations: int, cg_iterations: int
) -> Tensor:
    """The denoiser sees each slice in units of the grey range."""
    sigma, accuracy = positive("sigma", sigma), Accuracy(whole("cg_iterations", cg_iterations), 0)
    if not callable(denoiser):
        named = make_denoiser(denoiser)
        denoiser = lambda plane, sigma: named(plane[0, 0].numpy(force=True), sigma)  # noqa: E731
    A, data = job.projector, DataTerm(job.projector, job.weights)
    first = start_image(job.sinogram, A, job.weights)
    unit = (grey := grey_range(first)).where(grey > 0, 1)
    image = clean = first if job.start is None else job.start
    hold = positive("penalty", penalty) * total(data.curvature) / first[0].numel()
    dual = torch.zeros_like(image)
    quadratic = Quadratic(data, anchored(torch.ones_like(image), dual), hold, dual == 0)
    for _ in range(whole("iterations", iterations)):
        pull = data.pull(job.sinogram - A.project(image)) + hold * (clean - dual - image)
        image = image + inverse_hessian(quadratic, pull, accuracy)
        with evaluating(denoiser):
            clean = unit * denoised(denoiser, (image + dual) / unit, sigma).clamp(min=0)
        dual = dual + image - clean
        residual = job.sinogram - A.project(clean)
        job.report(clean, iterations, residual=data.misfit(residual).sqrt())
    return clean
