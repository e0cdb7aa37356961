"""Noise over what a scan does not see. A network for shapes learns to look through it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_LINE_WIDTH = 0.8  # of a view's line through the spectrum, in cycles across the image
_LEAK = 0.04  # the share of the noise that covers what is seen too
_LEAST_NOISE = 0.02
_SIGNAL = 0.5


class Veil:
    """Each view measures one line through an image's spectrum, as if the beam were parallel."""

    def __init__(self, angles: Sequence[float], shape: Sequence[int]) -> None:
        (rows, cols), turns = shape, torch.tensor(angles, dtype=torch.float32)[:, None, None]
        up, right = -torch.fft.fftfreq(rows)[:, None], torch.fft.rfftfreq(cols)
        distance = (up * turns.cos() - right * turns.sin()).abs().amin(0) * max(shape)
        self.seen = (-0.5 * (distance / _LINE_WIDTH) ** 2).exp()
        self.direction = [float(wave(2 * turns).mean()) for wave in (torch.cos, torch.sin)]

    def noise(self, white: Tensor, level: float) -> Tensor:
        return _filtered(white, level * (1 + _LEAK - self.seen) + _LEAST_NOISE)

    def inputs(self, veiled: Tensor, level: float, marks: Tensor) -> Tensor:
        """For images (..., rows, cols) under noise of this level, of materials at `marks`."""
        centred = veiled - _SIGNAL
        layers = [centred / math.hypot(_SIGNAL, level), 3 * _filtered(centred, self.seen**4)]
        layers += [marks[..., at, None, None] - (at == 1) * 1.0 for at in (1, -2)]
        numbers = [math.log(level) / 2, 2 * float(self.seen.mean()), *self.direction]
        layers += map(veiled.new_tensor, numbers)
        return torch.stack([layer.expand_as(veiled) for layer in layers], -3)


def _filtered(images: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(images) * gains.to(images), images.shape[-2:])
