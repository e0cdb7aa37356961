"""How strong the default prior is, from the noise level and the residual.

Noise is compared across scans as *blur*: the standard deviation that it gives a single pixel
whose neighbours are known, in units of the grey range. The constants were fitted to simulated
and measured scans from 32 to 640 pixels a side.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from qct_torch.operators.tensors import total_of
from qct_torch.qubo.data_term import DataTerm

# The best strength grows a little faster than the noise.
_STRENGTH, POWER = 3.15, 4 / 3
_EPSILON, _LEAST_EPSILON, _MOST_EPSILON = 0.12, 1e-4, 0.004
_KNEE, _LEAST_KNEE = 10.0, 0.005
# How far apart two patches may be and still count as alike: without noise, and for each unit of it.
_WIDTH, _WIDTH_BY_BLUR = 0.04, 0.1
# On clean data the rounds pretend to this much blur, which fades, since a weak prior moves slowly.
_FIRST_BLUR = 0.004
_FADE = 0.96
_LAST_BLUR, _MOST_UNFITTED = 2e-4, 0.02  # the second counts as noise even in data said to be exact


class Level(NamedTuple):
    """The standard deviation of a ray of mean weight, by slice.

    Attributes:
        with_model: The same with an allowance for what pixels cannot model.
        correlation: The factor on the variance that both include for correlated noise.
    """

    of_noise: Tensor
    with_model: Tensor
    correlation: Tensor


class Strength:
    """Follows the noise of each slice. Every attribute has the images' axes.

    Attributes:
        seen: The blur of the noise that the sinogram shows, or that was given.
        expected: The same with what withheld views added.
        noise: The standard deviation of a ray of mean weight, as far as the residual bears it out.
        blur: The same as a pixel sees it.
        working: The blur that the round's prior is set for, which is never less.
        pressure: The prior's strength, free of units.
        due: The share of `prior_scale` that the noise calls for.
    """

    blur: Tensor

    def __init__(
        self, data: DataTerm, grey: Tensor, start: Tensor, level: Level, is_given: bool
    ) -> None:
        self.grey, self.weights, self.is_given = grey, data.weights, is_given
        self.level, self.is_exact = level, is_given and not level.of_noise.any()
        self.rays = total_of(torch.sign, data.weights)
        self.spare_rays = (self.rays - total_of(torch.sign, data.curvature)).clamp(min=0)
        self.curvature = within_object(data.curvature, start / grey).clamp(min=1e-30)
        self.unit = self.curvature.sqrt() * grey
        self.seen = self.expected = level.with_model / self.unit
        self.pretended = torch.full_like(grey, _FIRST_BLUR)

    def strengthen(self, factor: Tensor) -> None:
        """What withheld views find beyond the noise is treated as more noise."""
        self.expected = self.seen * _powered(factor, 1 / POWER).to(self.seen)

    def update(self, residual: Tensor, running: Tensor | None = None) -> None:
        blur = self.expected
        # Exact data need what follows too, or the feedback could swing up as the prior fades.
        if not self.is_given or self.is_exact:
            squares = total_of(
                lambda r, w: (r / self.unit).square_().mul_(w), residual, self.weights
            )
            # With more rays than pixels, no image can fit away all of the noise. A residual below
            # the roughness that was seen means that it was detail, not noise.
            most = (self.level.correlation * squares / self.spare_rays).sqrt() * self.unit
            share = torch.mul(*((most / at).nan_to_num(1).clamp(max=1) for at in self.level[:2]))
            # What the model cannot fit acts as noise too.
            blur = torch.maximum(share * blur, (squares / self.rays).sqrt())
            blur = blur.clamp(max=_MOST_UNFITTED) if self.is_exact else blur
        pretended = self.pretended * _FADE
        if running is not None:
            blur, pretended = (
                blur.where(running, self.blur),
                pretended.where(running, self.pretended),
            )
        self.blur, self.pretended = blur, pretended
        least, called_for = pretended + _LAST_BLUR, _powered(blur)
        self.noise, self.working = blur * self.unit, blur.maximum(least)
        self.pressure = called_for.maximum(least)
        self.due, self.knee = called_for / self.pressure, _LEAST_KNEE + _KNEE * self.working

    @property
    def seen_share(self) -> Tensor:
        """Of the noise's standard deviation, beside what withheld views added."""
        return (self.seen / self.expected).nan_to_num(1)

    @property
    def working_noise(self) -> Tensor:
        return self.working * self.unit

    @property
    def prior_scale(self) -> Tensor:
        return _STRENGTH * self.curvature * self.pressure

    @property
    def epsilon(self) -> Tensor:
        return _LEAST_EPSILON + (_EPSILON * self.working).clamp(max=_MOST_EPSILON)

    @property
    def width(self) -> Tensor:
        return (_WIDTH**2 + (_WIDTH_BY_BLUR * self.expected).square()).sqrt()


def within_object(values: Tensor, image: Tensor) -> Tensor:
    """Each slice's mean, weighted by an image in units of its grey range."""
    weighted = total_of(lambda own, image: own * (image + 1e-6), values, image)
    return weighted / total_of(torch.add, image, 1e-6)


def _powered(values: Tensor, power: float = POWER) -> Tensor:
    """In float64, since a vector's power rounds differently from a single number's."""
    return values.double().pow(power).to(values)
