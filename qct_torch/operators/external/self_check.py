"""Compare an outside projector with ASTRA's CPU projection."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.backend import Backend
from qct_torch.operators.external.astra_cpu import AstraCpu
from qct_torch.operators.rebinning import rebinning

TOLERANCE = 0.03
# Oblique, because kernels differ most along the grid; lopsided, so that no error cancels.
_ANGLES = (0.3, 0.95, 1.3, 2.1)
# With fewer pixels the check would measure the kernels' interpolation, not their geometry.
_LEAST_SIDE = 64
# Narrow enough to show a shift of half a pixel.
_BLOB_PIXELS = 4.0
_BLOB_PLACES = ((0.0, 0.0), (-0.3, 0.2), (0.12, -0.28))


def probe_geometry(geometry: Geometry) -> Geometry:
    """The scanner on which to check. It is the same for every choice of views."""
    rows, cols = geometry.shape
    finer = math.ceil(_LEAST_SIDE / min(rows, cols))
    shape, pixel_size = (rows * finer, cols * finer), geometry.pixel_size / finer
    return replace(geometry, angles=_ANGLES, shape=shape, pixel_size=pixel_size)


def errors(backend: Backend, device: torch.device) -> dict[str, float]:
    """The largest relative error of each direction, on smooth images."""
    images = _probes(backend.geometry)
    expected = _reference(backend.geometry, backend.kernel, images)
    # A probe that the detector barely sees must not count for much.
    least = _BLOB_PIXELS * backend.geometry.pixel_size
    size = expected.norm(dim=(1, 2)).clamp(min=least)
    forward = (backend.forward(images.to(device)).cpu() - expected).norm(dim=(1, 2)) / size
    # Backprojections differ in their fine texture, so compare <x, AᵀAx> with |Ax|².
    inner = (backend.adjoint(expected.to(device)).cpu() * images).sum((1, 2))
    adjoint = (inner - expected.square().sum((1, 2))).abs() / size**2
    return {"projection": float(forward.max()), "backprojection": float(adjoint.max())}


def _reference(geometry: Geometry, kernel: str, images: Tensor) -> Tensor:
    """A strip is the mean of its lines; ASTRA's own strip kernel is off by 3% in a wide fan."""
    width = geometry.bin_size / geometry.magnification / geometry.pixel_size
    split = math.ceil(2 * width) if kernel == "strip" else 1
    rays = rebinning(geometry, split, split, centred=False).rays
    return AstraCpu(rays, "line").forward(images).unflatten(2, (-1, split)).mean(3)


def _probes(geometry: Geometry) -> Tensor:
    """Small blobs, and one that fills the image for a detector that misses those."""

    def blob(place: tuple[float, float], widths: tuple[float, float]) -> Tensor:
        down, across = (
            (torch.arange(side, dtype=torch.float64, device="cpu") - side * (0.5 + at)) / width
            for side, at, width in zip(geometry.shape, place, widths, strict=True)
        )
        return torch.exp(-(down[:, None] ** 2 + across**2) / 2)

    rows, cols = geometry.shape
    small = [blob(place, (_BLOB_PIXELS, _BLOB_PIXELS)) for place in _BLOB_PLACES]
    return torch.stack([*small, blob((0.03, 0.02), (rows / 7, cols / 7))])
