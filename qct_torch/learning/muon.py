"""An optimiser that gets further than Adam in the few steps that a CPU can afford.

The method is Jordan et al.'s Muon. torch's own takes no convolution kernels.
"""

import math
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_POLYNOMIAL = (3.4445, -4.775, 2.0315)  # five applications take any singular value to about 1
_STEP = 0.2  # the RMS of a step, in learning rates: about that of Adam's
_DECAY = 0.02
_LEAST_CHANNELS = 16


class Muon(torch.optim.Adam):
    """Inner kernels move equally far along each of their singular directions. Adam has the rest."""

    dtype = torch.float32  # for the directions, which need little precision

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        (group,) = self.param_groups
        for kernel in group["params"]:
            if kernel.grad is None or kernel.ndim < 4 or min(kernel.shape[:2]) < _LEAST_CHANNELS:
                continue
            state, gradient = self.state[kernel], kernel.grad.flatten(1)
            state.setdefault("step", torch.zeros(()))  # Adam looks for it when it is loaded
            momentum = state.setdefault("momentum", torch.zeros_like(gradient))
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            ahead = gradient.lerp(momentum, _MOMENTUM).to(self.dtype)
            direction = _orthogonalised(ahead).to(kernel).reshape(kernel.shape)
            length = _STEP * math.sqrt(max(gradient.shape))
            kernel -= group["lr"] * (length * direction + _DECAY * kernel)
            kernel.grad = None
        super().step()
        return loss


def _orthogonalised(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    first, third, fifth = _POLYNOMIAL
    matrix = matrix / matrix.norm().clamp(min=1e-30)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = first * matrix + (third * square + fifth * square @ square) @ matrix
    return matrix
