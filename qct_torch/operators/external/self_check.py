"""Compare an outside projector with ASTRA's CPU projection, or in a cone beam with our own."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.operators.backend import Backend
from qct_torch.operators.external.matrix_free import AstraCpu
from qct_torch.operators.rebinning import rebinning
from qct_torch.operators.volumes import NativeVolume

TOLERANCE = 0.03
# Oblique, because kernels differ most along the grid; lopsided, so that no error cancels.
_ANGLES = (0.3, 0.95, 1.3, 2.1)
# With fewer pixels the check would measure the kernels' interpolation, not their geometry.
_LEAST_SIDE = 64
# Narrow enough to show a shift of half a pixel.
_BLOB_PIXELS = 4.0
_BLOB_PLACES = ((0.0, 0.0, 0.0), (0.15, -0.3, 0.2), (-0.13, 0.12, -0.28))
# A real volume is too large to check, so a small scanner with every skew stands for all.
CONE = ConeBeam(
    shape=(32, 50, 46),
    angles=_ANGLES,
    bins=60,
    detector_rows=44,
    bin_size=1.1,
    row_size=0.9,
    pixel_size=0.5,
    source_distance=50.0,
    detector_distance=50.0,
    offset=2.3,
    row_offset=-3.4,
    slice_offset=-1.7,
    tilt=0.15,
)


def probe_geometry(geometry: Geometry) -> Geometry:
    """The scanner on which to check. It is the same for every choice of views."""
    if geometry.is_volume:
        return CONE
    rows, cols = geometry.shape
    finer = math.ceil(_LEAST_SIDE / min(rows, cols))
    shape, pixel_size = (rows * finer, cols * finer), geometry.pixel_size / finer
    return replace(geometry, angles=_ANGLES, shape=shape, pixel_size=pixel_size)


def errors(
    backend: Backend, device: torch.device, reference: Backend | None = None
) -> dict[str, float]:
    """The largest relative error of each direction, on smooth images."""
    images = _probes(backend.geometry)
    if reference:
        expected = reference.forward(images)
    else:
        expected = _reference(backend.geometry, backend.kernel, images)
    # A probe that the detector barely sees must not count for much.
    least = _BLOB_PIXELS * backend.geometry.pixel_size
    size = expected.flatten(1).norm(dim=1).clamp(min=least)
    forward = (backend.forward(images.to(device)).cpu() - expected).flatten(1).norm(dim=1) / size
    # Backprojections differ in their fine texture, so compare <x, AᵀAx> with |Ax|².
    inner = (backend.adjoint(expected.to(device)).cpu() * images).flatten(1).sum(1)
    adjoint = (inner - expected.square().flatten(1).sum(1)).abs() / size**2
    return {"projection": float(forward.max()), "backprojection": float(adjoint.max())}


def _reference(geometry: Geometry, kernel: str, images: Tensor) -> Tensor:
    """A strip is the mean of its lines; ASTRA's own strip kernel is off by 3% in a wide fan."""
    if geometry.is_volume:  # our lines do not interpolate between slices, as the libraries' do
        return NativeVolume(geometry, "strip").forward(images.float()).double()
    width = geometry.bin_size / geometry.magnification / geometry.pixel_size
    split = math.ceil(2 * width) if kernel == "strip" else 1
    rays = rebinning(geometry, split, split, centred=False).rays
    return AstraCpu(rays, "line").forward(images).unflatten(2, (-1, split)).mean(3)


def _probes(geometry: Geometry) -> Tensor:
    """Small blobs, and one that fills the image for a detector that misses those."""

    def blob(place: tuple[float, ...], widths: list[float]) -> Tensor:
        axes = [
            (torch.arange(side, dtype=torch.float64, device="cpu") - side * (0.5 + at)) / width
            for side, at, width in zip(shape, place[-len(shape) :], widths, strict=True)
        ]
        return torch.exp(-torch.stack(torch.meshgrid(axes, indexing="ij")).square().sum(0) / 2)

    shape = geometry.shape
    small = [blob(place, [_BLOB_PIXELS] * len(shape)) for place in _BLOB_PLACES]
    return torch.stack([*small, blob((0.01, 0.03, 0.02), [side / 7 for side in shape])])
