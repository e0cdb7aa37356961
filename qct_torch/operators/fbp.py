"""Filtered backprojection: bridge the missing rays, weigh and filter, then backproject."""

import math
from collections import deque
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import functional

from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.kernels.lanes import share_threads
from qct_torch.kernels.smearing import smeared
from qct_torch.operators.fdk import fdk
from qct_torch.operators.least_squares import least_squares
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import bridged, is_widened, ramp_filtered
from qct_torch.operators.shifting import unshifted
from qct_torch.operators.tensors import SINOGRAM_AXES, shaped

_SAMPLES_PER_CHUNK = 2**21
_STEPS = 10


def fbp(y: Any, A: Projector | Geometry, filter: str = "ramp", weights: Any = None) -> Tensor:
    """Filtered backprojection, or FDK for a cone beam, as a differentiable function.

    Args:
        y: Sinograms (..., views, bins), or a cone's (..., detector_rows, views, bins).
        A: The projector, or its geometry.
        filter: "ramp", "shepp_logan", "cosine" or "hann".
        weights: Like `y`. Rays of weight 0 are bridged, and other weights make no difference.
    """
    if not isinstance(geometry := getattr(A, "geometry", A), Geometry):
        raise ValueError(f"FBP needs the scan's geometry: give a Projector, not {type(A).__name__}")
    shape = geometry.sinogram_shape
    y = shaped("sinogram", y, shape, SINOGRAM_AXES)
    if weights is not None:
        weights = shaped("array of weights", weights, shape, SINOGRAM_AXES).to(y)
        weights = weights.expand_as(y).reshape(-1, *shape)
    images = filtered_backprojection(y.reshape(-1, *shape), geometry, weights, filter)
    return images.reshape(*y.shape[: -len(shape)], *geometry.shape)


def filtered_backprojection(
    sinogram: Tensor,
    geometry: Geometry | Projector,
    weights: Tensor | None = None,
    filter: str = "ramp",
) -> Tensor:
    """(slices, views, bins) to (slices, rows, cols). Rays of weight 0 are bridged.

    With a geometry it interpolates at each pixel, and is differentiable. With a projector it goes
    through that adjoint, which suits an image that the same projector will then refine; if that
    has no geometry, a few steps of least squares stand in. Volumes have one more axis.
    """
    scan = geometry.geometry if isinstance(geometry, Projector) else geometry
    if isinstance(geometry, Projector) and not scan.is_known:
        given = torch.ones_like(sinogram) if weights is None else weights
        return deque(islice(least_squares(geometry, sinogram, given), _STEPS), 1)[0][0]
    scan.distances  # noqa: B018 - which refuses any orbit but a circle
    if not scan.is_ideal:
        if scan.shifts:
            given = torch.ones_like(sinogram) if weights is None else weights
            sinogram, weights = unshifted(sinogram, given, scan)
        return filtered_backprojection(sinogram, scan.ideal, weights, filter)
    if isinstance(scan, ConeBeam):
        return fdk(sinogram, scan, weights, _margin(scan), filter)
    if scan.is_volume:
        weights = None if weights is None else weights.flatten(0, 1)
        images = filtered_backprojection(sinogram.flatten(0, 1), scan.plane, weights, filter)
        return images.unflatten(0, sinogram.shape[:2])
    filled = sinogram if weights is None else bridged(sinogram, weights > 0)
    if isinstance(geometry, Geometry):
        margin = _margin(geometry)
        if not _is_plain(filled):
            return _interpolated(*ramp_filtered(filled, geometry, margin, filter))
        images = filled.new_empty(len(filled), *geometry.shape)
        for image, views in zip(images, filled, strict=True):
            image.copy_(_smeared(*ramp_filtered(views, geometry, margin, filter)))
        return images
    projector, geometry = geometry, geometry.geometry
    filtered = torch.cat([ramp_filtered(part, geometry, 0, filter)[0] for part in filled.split(1)])
    seen = projector.backproject(torch.ones_like(sinogram[:1]))
    return projector.backproject(filtered) * torch.where(seen > 0, geometry.views / seen, 0)


def _margin(geometry: Geometry) -> int:
    """The filter's tails reach past the detector, and pixels out there need them."""
    reach = geometry.radius / math.sqrt(1 - (geometry.radius * geometry.convergence) ** 2)
    farthest = reach * geometry.magnification / geometry.bin_size + abs(geometry.offset)
    most = geometry.bins // 2 + 1
    if is_widened(geometry):  # the short side lacks that much more
        most += 2 * int(min(abs(geometry.offset), geometry.bins))
    return min(max(0, math.ceil(farthest - geometry.bins / 2) + 1), most)


def _is_plain(sinogram: Tensor) -> bool:
    """Whether the kernel can take it: on the CPU, and with no derivative to carry."""
    return sinogram.is_cpu and not (
        torch.compiler.is_compiling()
        or (sinogram.requires_grad and torch.is_grad_enabled())
        or torch._C._functorch.is_functorch_wrapped_tensor(sinogram)
        or forward_ad.unpack_dual(sinogram).tangent is not None
    )


def _smeared(views: Tensor, geometry: Geometry) -> Tensor:
    share_threads()
    image = smeared(
        views.numpy(),
        geometry.angles,
        (geometry.shape[0], geometry.shape[1]),
        axis=(geometry.bins - 1) / 2 + geometry.offset,
        scale=geometry.pixel_size * geometry.magnification / geometry.bin_size,
        convergence=geometry.pixel_size * geometry.convergence,
        corner=geometry.corner,
    )
    return torch.from_numpy(image)


def _interpolated(sinogram: Tensor, geometry: Geometry) -> Tensor:
    rows, cols = geometry.shape
    x = sinogram.new_tensor(range(cols)).add(geometry.corner[0]) * geometry.pixel_size
    y = sinogram.new_tensor(range(rows)).sub(geometry.corner[1])[:, None] * -geometry.pixel_size
    angles = sinogram.new_tensor(geometry.angles)[:, None, None]
    image = sinogram.new_zeros(len(sinogram), rows, cols)
    count = max(1, _SAMPLES_PER_CHUNK // image.numel())
    for views, angle in zip(sinogram.split(count, 1), angles.split(count), strict=True):
        across = x * angle.cos() + y * angle.sin()
        nearness = 1 / (1 + (y * angle.cos() - x * angle.sin()) / geometry.focal_length)
        bins = across * nearness * (geometry.magnification / geometry.bin_size) + geometry.offset
        places = (bins + (geometry.bins + 1) / 2).clamp(0, geometry.bins + 1).flatten(1)
        # By two reads, since grid_sample has neither a forward nor a second derivative.
        lines, before = functional.pad(views, (1, 2)), places.long().expand(len(views), -1, -1)
        samples = lines.gather(2, before).lerp(lines.gather(2, before + 1), places.frac())
        image = image + (samples.unflatten(2, (rows, cols)) * nearness.square()).sum(1)
    return image
