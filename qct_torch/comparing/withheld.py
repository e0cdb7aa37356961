"""A measured scan, split into the views that a method sees and those that judge it."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.checks import whole
from qct_torch.operators.projector import Projector
from qct_torch.scans import Scan
from qct_torch.scans.selection import selected

_ONE_IN = 4


@dataclass(frozen=True)
class Views:
    """Some of a scan's views."""

    sinogram: Tensor
    weights: Tensor
    projector: Projector

    def error(self, image: Tensor) -> float:
        """The weighted distance of an image's projections from them, relative to their size."""
        missed = self.projector(image.to(self.sinogram)) - self.sinogram
        misfit, signal = (
            float((self.weights * rays.double() ** 2).sum()) for rays in (missed, self.sinogram)
        )
        return math.sqrt(misfit / signal)


@dataclass(frozen=True)
class Withheld(Views):
    """The views to reconstruct from. No view serves two purposes."""

    scored: Views
    for_tuning: Views | None


def withhold(
    scan: Scan, views: Any = None, tune: bool = False, kernel: str = "strip", backend: str = "auto"
) -> Withheld:
    """Split a scan from `load_scan`.

    Args:
        views: Those to reconstruct from: a count, spread evenly; a range such as "::6"; or a list.
            By default all but every fourth.
        tune: Whether to set half of the other views aside for tuning.
    """
    count = scan.geometry.views
    if views is None:
        used = np.flatnonzero(np.arange(count) % _ONE_IN != 1)
    elif isinstance(views, Integral):
        used = np.arange(whole("views", views, most=count)) * count // int(views)
    else:
        used = selected("views", views, count)
    rest = np.setdiff1d(np.arange(count), used)
    if len(rest) <= tune:
        raise ValueError(
            f"That leaves {len(rest)} of the scan's {count} views to judge by; use fewer views="
        )
    weights = torch.ones_like(scan.sinogram) if scan.weights is None else scan.weights

    def part(indices: np.ndarray) -> Views:
        projector = Projector(scan.geometry.with_views(indices), kernel, backend)
        rays = scan.sinogram[..., indices, :], weights[..., indices, :]
        if not (rays[0] * rays[1]).any():
            raise ValueError("Some of the views hold no signal at all; choose other views=")
        return Views(*rays, projector)

    judges = (part(rest[::2]), part(rest[1::2])) if tune else (part(rest), None)
    given = part(used)
    return Withheld(given.sinogram, given.weights, given.projector, *judges)
