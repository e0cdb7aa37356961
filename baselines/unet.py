"""FBP followed by a residual U-Net: FBPConvNet (Jin, McCann, Froustey and Unser, 2017)."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from qct_torch.checks import whole
from qct_torch.learning.models import unit_of
from qct_torch.operators.fbp import fbp
from qct_torch.operators.projector import Projector


class UNet(nn.Module):
    """Two normalised convolutions at each scale, with max pooling and concatenated skips."""

    def __init__(
        self, inputs: int, width: int, scales: int, norm: Callable[[int], nn.Module]
    ) -> None:
        super().__init__()
        widths = [
            whole("width", width) * min(4, 2**at) for at in range(whole("scales", scales, 2, 8))
        ]

        def block(before: int, after: int) -> nn.Sequential:
            convolutions = (nn.Conv2d(each, after, 3, padding=1) for each in (before, after))
            return nn.Sequential(
                *(at for own in convolutions for at in (own, norm(after), nn.ReLU()))
            )

        self.down = nn.ModuleList(map(block, [inputs, *widths], widths))
        self.up = nn.ModuleList(block(a + b, a) for a, b in pairwise(widths))
        self.tail = nn.Conv2d(width, 1, 1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def forward(self, hidden: Tensor) -> Tensor:
        skips = [self.down[0](hidden.contiguous(memory_format=torch.channels_last))]
        for block in self.down[1:]:
            skips.append(block(functional.max_pool2d(skips[-1], 2, ceil_mode=True)))
        hidden = skips.pop()
        for block, skip in zip(self.up[::-1], skips[::-1], strict=True):
            hidden = functional.interpolate(hidden, skip.shape[-2:], mode="bilinear")
            hidden = block(torch.cat([skip, hidden], 1))
        return self.tail(hidden)[:, 0]


class FbpUnet(nn.Module):
    """It works in units of each image's grey range, and on a volume slice by slice."""

    def __init__(self, width: int, scales: int, filter: str) -> None:
        super().__init__()
        self.filter, self.unet = filter, UNet(1, width, scales, nn.BatchNorm2d)

    def forward(self, y: Tensor, A: Projector) -> Tensor:
        unit = unit_of(first := fbp(y, A, self.filter))
        planes = (first / unit).reshape(-1, 1, *first.shape[-2:])
        return first + unit * self.unet(planes).view_as(first)
