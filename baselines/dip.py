"""The deep image prior (Ulyanov et al., 2018), with total variation as in Baguer et al. (2020)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch.baselines.unet import UNet
from qct_torch.checks import nonnegative, positive, whole
from qct_torch.learning.datamodule import Rays
from qct_torch.learning.fitting import Representation, fit
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.rounds.job import Estimate, Job

_CODE_CHANNELS = 16
_TV = 0.025  # for each pixel of the side and each view
_TUNING = Tuning((Dial("tv_weight", lambda *_: 1.0),))


@declares(trains=True, volumes=False, takes=(), tuning=_TUNING)
def dip(job: Job, *, iterations: int, **options: Any) -> Estimate:
    return fit(job, partial(_Generator, whole("iterations", iterations), **options), iterations)


class _Generator(Representation):
    """Turns a fixed random code into the image."""

    def __init__(
        self,
        steps: int,
        start: Tensor,
        tv_weight: float,
        learning_rate: float,
        width: int,
        scales: int,
    ) -> None:
        super().__init__()
        self.tv_weight, self.steps = nonnegative("tv_weight", tv_weight), steps
        self.rate = positive("learning_rate", learning_rate)
        norm = partial(nn.BatchNorm2d, track_running_stats=False)
        self.unet, self.shape = UNet(_CODE_CHANNELS, width, scales, norm), start.shape
        nn.init.constant_(self.unet.tail.bias, float(start.mean()))
        sides = (max(side, 2**scales) for side in start.shape)  # one pixel cannot be normalised
        self.register_buffer("code", torch.randn(1, _CODE_CHANNELS, *sides))

    def forward(self) -> Tensor:
        rows, cols = self.shape
        return nn.functional.softplus(self.unet(self.code)[0, :rows, :cols], beta=30)

    def optimizer(self) -> torch.optim.Adam:
        return torch.optim.Adam(self.parameters(), self.rate, (0.9, 0.99), fused=True)

    def prepare_step(self, step: int, optimizer: torch.optim.Adam) -> None:
        share = (step + 1) / self.steps
        optimizer.param_groups[0]["lr"] = self.rate * min(1, 20 * share, 2 * (1 - share))

    def loss(self, image: Tensor, projection: Tensor, rays: Rays) -> Tensor:
        misfit = (rays.weights * (projection - rays.sinogram).square()).sum() / rays.weights.mean()
        variation = image.diff(dim=0).abs().sum() + image.diff(dim=1).abs().sum()
        return (misfit + self.tv_weight * _TV * len(projection) * variation) / image.numel()
