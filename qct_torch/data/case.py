"""A scan with the image behind it."""

from dataclasses import dataclass
from typing import Any

import torch

from qct_torch.checks import positive
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import as_real


@dataclass(frozen=True)
class Case:
    """A simulated or given scan, and the truth that scores it.

    Attributes:
        data_range: The peak of PSNR and SSIM. None takes the truth's maximum less its minimum.
        hounsfield: The Hounsfield units in one unit of the truth, to score the error in those too.
    """

    truth: torch.Tensor  # (rows, cols) or (slices, rows, cols)
    sinogram: torch.Tensor  # (views, bins), after a cone's detector rows or a stack's slices
    projector: Projector
    weights: torch.Tensor | None = None  # each ray's inverse variance; None if all are alike
    data_range: float | None = None
    hounsfield: float | None = None

    def __post_init__(self) -> None:
        for name in ("truth", "sinogram", "weights"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_real(name, values))

    @property
    def peak(self) -> float:
        if self.data_range is not None:
            return positive("data_range", self.data_range)
        if not (own := float(self.truth.max() - self.truth.min())) > 0:
            raise ValueError("The truth is uniform or not finite, so the case needs a data_range")
        return own

    @property
    def is_stack(self) -> bool:
        """Whether it is a volume whose slices were scanned one by one."""
        grid: Any = getattr(self.projector, "geometry", self.projector)  # an Operator has none
        return self.truth.ndim > len(grid.shape)
