"""Train a representation of each slice on that slice's own rays, in Lightning's fit loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from qct_torch.learning.datamodule import Rays, ScanData
from qct_torch.learning.options import seeded, trainer_options
from qct_torch.learning.trainer import open_local_trainer
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.qubo.data_term import DataTerm
from qct_torch.rounds.job import Estimate, Job

_MOST_REPORTS = 50
# Few views blur the brightest pixels, and a representation may be unable to exceed 1.
_HEADROOM = 1.25


class Representation(nn.Module, ABC):
    """One slice's image as a function of parameters. Calling it renders (rows, cols).

    It works without units: images lie in about 0 to 1, and lengths are in pixels.
    """

    @abstractmethod
    def optimizer(self) -> Optimizer:
        """A new optimiser of the parameters."""

    @abstractmethod
    def loss(self, image: Tensor, projection: Tensor, rays: Rays) -> Tensor:
        """The loss of a rendered image, given its projection and the measured rays."""

    def prepare_step(self, step: int, optimizer: Any) -> None:
        """Called before each step, counted from 0, with the last step's gradients in place."""


def ray_error(projection: Tensor, rays: Rays) -> Tensor:
    """The mean absolute error, each ray counting by its inverse standard deviation."""
    trust = rays.weights.sqrt()
    return (trust * (projection - rays.sinogram).abs()).sum() / trust.sum()


def fit(job: Job, build: Callable[[Tensor], Representation], steps: int) -> Estimate:
    """Train `build(start image)` for each slice. The start image is the job's, or else FBP's."""
    options = trainer_options(job.trainer)
    steps = min(steps, options["max_steps"] or steps)
    # The slices are independent, so a distributed caller shares them out before this point.
    options |= {"devices": 1, "num_nodes": 1, "strategy": "auto", "loggers": []}
    if job.sinogram.is_cuda and options["accelerator"] != "cpu":
        options["devices"] = [job.sinogram.device.index]

    with torch.inference_mode(False), torch.enable_grad():
        sinogram, weights = job.sinogram.detach() * (job.weights > 0), job.weights.detach()
        # Slice by slice: training would amplify the different rounding of a batch.
        slices = zip(sinogram.split(1), weights.split(1), strict=True)
        first = torch.cat(
            [filtered_backprojection(y, job.projector.geometry, w) for y, w in slices]
        )
        # The physical size of a representation's unit value, by slice.
        unit = _HEADROOM * first.amax((1, 2), keepdim=True).clamp(min=0)
        divisor = torch.where(unit > 0, unit, 1)
        start = first if job.start is None else job.start.detach()
        representations = []
        for image in (start / divisor).clamp(0, 1):
            with seeded(job.seed):
                representations.append(build(image.cpu().float()))
        dtype = torch.float64 if "64" in str(options["precision"]) else torch.float32
        rays = Rays(
            (sinogram / (divisor * job.projector.geometry.pixel_size)).to(dtype),
            (weights / weights.amax((1, 2), keepdim=True)).to(dtype),
        )
        module = _Fitter(job, representations, unit, steps)
        with open_local_trainer(options, max_epochs=1, max_steps=-1) as trainer:
            trainer.fit(module, ScanData(rays, steps))
    return Estimate(module.image, start)


class _Fitter(LightningModule):
    """Steps each slice by itself, so that only one slice's activations are held at a time."""

    image: Tensor

    def __init__(
        self, job: Job, representations: list[Representation], unit: Tensor, steps: int
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.job = job
        self.representations: Any = nn.ModuleList(representations)
        self.unit = unit
        self.stride = -(-steps // _MOST_REPORTS)
        self.rounds = -(-steps // self.stride)
        self.unreported_losses: list[Tensor] = []

    def configure_optimizers(self) -> list[Optimizer]:
        return [representation.optimizer() for representation in self.representations]

    def training_step(self, rays: Rays, step: int) -> None:
        self.unreported_losses = []
        for representation, optimizer, *own_rays in zip(
            self.representations, self.trainer.optimizers, *rays, strict=True
        ):
            with torch.no_grad():
                representation.prepare_step(step, optimizer)
            image = representation()
            projection = self.job.projector(image) / self.job.projector.geometry.pixel_size
            loss = representation.loss(image, projection, Rays(*own_rays))
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()
            self.unreported_losses.append(loss.detach())
        if (step + 1) % self.stride == 0:
            self._report()

    def on_train_end(self) -> None:
        if self.unreported_losses:
            self._report()

    @torch.no_grad()
    def _report(self) -> None:
        job = self.job
        images = torch.stack([representation() for representation in self.representations])
        if not images.isfinite().all():
            raise ValueError("Training diverged; lower the method's learning rates")
        self.image = images.to(job.sinogram) * self.unit
        residual = job.sinogram - job.projector.project(self.image)
        misfit = DataTerm(job.projector, job.weights).misfit(residual)
        losses, self.unreported_losses = torch.stack(self.unreported_losses), []
        job.report(self.image, self.rounds, residual=misfit.sqrt(), loss=losses)
