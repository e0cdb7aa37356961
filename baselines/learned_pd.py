"""The learned primal-dual reconstruction (Adler and Öktem, 2018)."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from qct_torch.checks import flag, whole
from qct_torch.learning.models import unit_of
from qct_torch.operators.fbp import fbp
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import ramp_filtered

_GAIN = 20.0  # brings a residual to about the size of the other inputs


class LearnedPrimalDual(nn.Module):
    """Unrolled PDHG, with a small residual network in the place of each proximal step."""

    def __init__(self, iterations: int, primal: int, dual: int, width: int, filtered: bool) -> None:
        super().__init__()
        self.channels = whole("primal", primal, 2), whole("dual", dual)
        self.filtered, steps = flag("filtered", filtered), range(whole("iterations", iterations))
        self.primal_steps = nn.ModuleList(_step(primal + 1, width, primal) for _ in steps)
        self.dual_steps = nn.ModuleList(_step(dual + 2, width, dual) for _ in steps)

    def forward(self, y: Tensor, A: Projector) -> Tensor:
        if A.geometry.is_volume:
            raise ValueError("learned_pd reconstructs 2D slices only")
        unit, norm = unit_of(first := fbp(y, A, "hann")), A.norm(y)
        measured = (y / (unit * norm))[:, None]
        image = (first / unit * self.filtered)[:, None].repeat(1, self.channels[0], 1, 1)
        rays = y.new_zeros(len(y), self.channels[1], *y.shape[1:])
        gain: Any = 1 / norm
        if self.filtered:  # the adjoint of filtered views is FBP, but for this factor
            gain = (norm * A.geometry.views / A.adjoint(torch.ones_like(y[0]))).nan_to_num(0, 0)
        for primal_step, dual_step in zip(self.primal_steps, self.dual_steps, strict=True):
            projected = A(image[:, 1:2]) / norm
            seen = _GAIN * (projected - measured) if self.filtered else projected
            rays = rays + dual_step(_joined(rays, seen, measured))
            back = (
                ramp_filtered(rays[:, :1], A.geometry, 0, "hann")[0]
                if self.filtered
                else rays[:, :1]
            )
            back = A.adjoint(back.to(y)) * gain
            image = image + primal_step(_joined(image, back))
        return unit * image[:, 0]


def _step(inputs: int, width: int, outputs: int) -> nn.Sequential:
    first, second, last = (
        nn.Conv2d(*pair, 3, padding=1)
        for pair in ((inputs, width), (width, width), (width, outputs))
    )
    with torch.no_grad():  # so that the iterations begin near the identity
        last.weight *= 0.1
        cast(Tensor, last.bias).zero_()
    return nn.Sequential(first, nn.PReLU(width, 0), second, nn.PReLU(width, 0), last)


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat(parts, 1).contiguous(memory_format=torch.channels_last)
