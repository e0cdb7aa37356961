"""Any function or module of (y, A) as a method."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch.methods.traits import declares
from qct_torch.operators.operator import as_given
from qct_torch.operators.ramp import bridged
from qct_torch.operators.tensors import as_real
from qct_torch.rounds.job import Job


@declares(takes=(), true_shapes=True, keeps_grid=True)
def called(job: Job, *, function: Callable[..., Any]) -> Tensor:
    """It gets a batch of sinograms, and may return their images with an axis of one channel.

    It takes no weights, so rays that are to be left out are bridged.
    """
    like = next(function.parameters(), None) if isinstance(function, nn.Module) else None
    y = bridged(job.sinogram, job.weights > 0).to(job.sinogram if like is None else like)
    y, A = as_given(y.contiguous().clone(), job.projector)
    needs_graph = y.requires_grad or not isinstance(function, nn.Module)
    with evaluating(function), torch.set_grad_enabled(torch.is_grad_enabled() and needs_graph):
        images = as_real("method's result", function(y, A))
    shape = (len(y), *job.projector.image_shape)
    if images.shape not in (shape, (len(y), 1, *shape[1:])):
        raise ValueError(f"The method must return images of shape {shape}, not {(*images.shape,)}")
    if not images.isfinite().all():
        raise ValueError("The method returned NaN or infinity")
    return (images if y.requires_grad else images.detach()).reshape(shape).to(job.sinogram)


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Keep dropout and batch statistics out of a reconstruction, and leave the modes as found."""
    modes = (
        {part: part.training for part in module.modules()} if isinstance(module, nn.Module) else {}
    )
    for part in modes:
        part.training = False
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
