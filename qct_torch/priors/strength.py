"""How strong the default prior is, from the noise level and the residual.

Noise is compared across scans as *blur*: the standard deviation that it gives a single pixel
whose neighbours are known, in units of the grey range. The constants were fitted to simulated
scans from 32 to 512 pixels a side.
"""

import torch
from torch import Tensor

from qct_torch.operators.tensors import total
from qct_torch.priors.noise import noise_level
from qct_torch.qubo.data_term import DataTerm

_STRENGTH = 2.1
_EPSILON = 0.12
_LEAST_EPSILON = 1e-4
_LEAST_KNEE = 0.005
_KNEE = 30.0
_WORKING_KNEE = 4.0
# Pixels fit a real object only so well. The allowance for that vanishes with the noise.
_MODEL_BLUR = 0.018
_MODEL_TO_NOISE = 4.0
# On clean data the rounds pretend to this much blur, which fades, since a weak prior moves slowly.
_FIRST_BLUR = 0.005
_FADE = 0.975
_LAST_BLUR = 2.5e-4


class Strength:
    """Follows the noise of each slice. Every attribute is (slices, 1, 1).

    Attributes:
        noise: The standard deviation of a ray of mean weight, model error included.
        blur: The same as a pixel sees it.
        working: The blur that the round's prior is set for, which is never less.
    """

    noise: Tensor
    blur: Tensor
    working: Tensor

    def __init__(
        self,
        sinogram: Tensor,
        data: DataTerm,
        grey: Tensor,
        start: Tensor,
        noise: float | None,
        seen: Tensor | None = None,
    ) -> None:
        """`noise` is known for sure. `seen` only replaces the level that this sinogram shows."""
        self.grey, self.root_weights = grey, data.weights.sqrt()
        self.rays = total((data.weights > 0).to(sinogram))
        self.spare_rays = (self.rays - total((data.curvature > 0).to(sinogram))).clamp(min=0)
        mass = start / grey + 1e-6
        self.curvature = (total(data.curvature * mass) / total(mass)).clamp(min=1e-30)
        self.unit = self.curvature.sqrt() * grey
        self.is_given = noise is not None
        if noise is None:
            if seen is None:
                seen = noise_level(*map(data.projector.by_row, (sinogram, data.weights)))
            self.seen = seen = seen / self.unit
            self.expected = torch.hypot(seen, (_MODEL_TO_NOISE * seen).clamp(max=_MODEL_BLUR))
        else:
            self.expected = noise / self.unit
        self.pretended = _FIRST_BLUR

    def update(self, residual: Tensor, running: Tensor | None = None) -> None:
        blur = self.expected
        if not self.is_given:
            scaled = residual * self.root_weights / self.unit
            # With more rays than pixels, no image can fit away all of the noise.
            most = (total(scaled * scaled) / self.spare_rays).sqrt()
            # Far less than the roughness that was seen means that it was detail, not noise.
            most = most * (most / self.seen).clamp(max=1)
            # What the model cannot fit acts as noise too.
            least = total(scaled.abs()) / self.rays
            blur = torch.maximum(torch.fmin(blur, most), least)
        working = blur.clamp(min=self.pretended + _LAST_BLUR)
        self.pretended *= _FADE
        if running is not None:
            blur = torch.where(running, blur, self.blur)
            working = torch.where(running, working, self.working)
        self.noise, self.blur, self.working = blur * self.unit, blur, working

    @property
    def working_noise(self) -> Tensor:
        return self.working * self.unit

    @property
    def prior_scale(self) -> Tensor:
        return _STRENGTH * self.curvature * self.working

    @property
    def due(self) -> Tensor:
        """The share of `prior_scale` that the noise calls for."""
        return self.blur / self.working

    @property
    def epsilon(self) -> Tensor:
        return _LEAST_EPSILON + _EPSILON * self.working

    @property
    def knee(self) -> Tensor:
        return _LEAST_KNEE + _WORKING_KNEE * self.working + _KNEE * self.blur
