"""What the data say about themselves: a start image and its grey range."""

import torch
from torch import Tensor

from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import bridged, ramp_filtered
from qct_torch.operators.tensors import total
from qct_torch.priors.nonlocal_tv import blurred

_START_BLUR = 1.0


def unit_mean(weights: Tensor) -> Tensor:
    """Ray weights scaled so that those above 0 average 1."""
    return weights / (total(weights) / total((weights > 0).to(weights)))


def filtered_backprojection(sinogram: Tensor, projector: Projector, weights: Tensor) -> Tensor:
    """Through the system matrix, so that it needs nothing but the projector."""
    geometry, filled = projector.geometry, bridged(sinogram, weights > 0)
    filtered = torch.cat([ramp_filtered(part, geometry)[0] for part in filled.split(1)])
    seen = projector.backproject(torch.ones_like(sinogram[:1]))
    return projector.backproject(filtered) * torch.where(seen > 0, geometry.views / seen, 0)


def start_image(sinogram: Tensor, projector: Projector, weights: Tensor) -> Tensor:
    """A blurred filtered backprojection, scaled to fit the data."""
    image = blurred(filtered_backprojection(sinogram, projector, weights), _START_BLUR).clamp(min=0)
    rays = projector.project(image).double()
    fit = total(weights * rays * sinogram) / total(weights * rays * rays)
    return image * fit.nan_to_num(0).clamp(min=0).to(image.dtype)


def grey_range(image: Tensor) -> Tensor:
    """Twice the typical value of the object, which neither air nor a few bright pixels move far."""
    squares = image.double().square()
    return (2 * total(squares * image) / total(squares)).nan_to_num(0).to(image.dtype)
