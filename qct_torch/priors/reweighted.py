"""Priors of a user's own: any quadratic that follows the image, and any denoiser."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch.checks import positive, whole
from qct_torch.config import name_of
from qct_torch.kernels.stencils import neighbours
from qct_torch.operators.tensors import as_real
from qct_torch.qubo.graph import Anchor, Graph, anchored

# Of the image's range: the noise that a denoiser is told of, without any in the scan and for each
# unit of it, and the most.
_LEAST_SIGMA, _SIGMA_BY_NOISE, _MOST_SIGMA = 0.01, 0.15, 0.15
_HOLD = 0.3  # in units of 1 / sigma²


class QuadraticPrior(nn.Module):
    """Subclass it and write `quadratic`. Its rounds follow those of the default method.

    Attributes:
        renewals: How often it is asked for a new quadratic, each time for ten rounds.
    """

    kind, knows_flaws, renewals = "own", True, 6

    def quadratic(self, image: Tensor, noise: Tensor) -> Graph:
        """Twice the negative log-prior near `image`, up to a constant.

        Args:
            image: (batch, rows, cols) or (batch, slices, rows, cols), in about 0 to 1.
            noise: The standard deviation that the scan's noise gives a pixel whose neighbours are
                known, in the same unit and with the same axes.
        """
        raise NotImplementedError(f"{type(self).__name__} must define quadratic(image, noise)")

    @property
    def source(self) -> str:
        """Its name in a run's record."""
        return type(self).__name__


class DenoiserPrior(QuadraticPrior):
    """Holds each pixel to the denoised image: plug-and-play by half-quadratic splitting.

    Args:
        denoiser: `denoiser(x, sigma)`, for one slice x of shape (1, 1, rows, cols) in about 0 to 1.
        sigma: The noise that it is told of. None follows the scan's.
    """

    def __init__(
        self, denoiser: Callable[..., Any], sigma: float | None = None, renewals: int = 6
    ) -> None:
        super().__init__()
        _require_two_arguments(denoiser)
        self.denoiser, self.renewals = denoiser, whole("renewals", renewals)
        self.sigma = sigma if sigma is None else positive("sigma", sigma)

    def quadratic(self, image: Tensor, noise: Tensor) -> Graph:
        sigma = (_LEAST_SIGMA + _SIGMA_BY_NOISE * noise).clamp(max=_MOST_SIGMA)
        sigma = sigma if self.sigma is None else torch.full_like(sigma, self.sigma)
        pairs = zip(image, sigma.flatten().tolist(), strict=True)
        target = torch.stack([denoised(self.denoiser, *pair) for pair in pairs])
        return anchored(_HOLD / sigma.square(), target)

    @property
    def source(self) -> str:
        return name_of(self.denoiser)


def _require_two_arguments(denoiser: Callable[..., Any]) -> None:
    try:
        inspect.signature(getattr(denoiser, "forward", denoiser)).bind("x", "sigma")
    except TypeError as error:
        raise ValueError(
            f"A denoiser is called as denoiser(x, sigma), which {name_of(denoiser)} refuses"
        ) from error
    except ValueError:  # compiled code may have no signature
        pass


def checked_graph(graph: Any, image: Tensor) -> Graph:
    """With its tensors at full size, and no weight on an edge that would leave the image."""
    if not isinstance(graph, Graph):
        raise ValueError(f"quadratic must return a qct.Graph, got a {type(graph).__name__}")
    offsets = tuple(map(tuple, graph.offsets))
    if any(not 2 <= len(at) < image.ndim or at[0] < 0 or not any(at) for at in offsets):
        raise ValueError(f"Offsets are (down, right) steps with down ≥ 0, got {offsets}")
    weights = torch.as_tensor(graph.weights).to(image) * neighbours(offsets, torch.ones_like(image))
    anchor = graph.anchor and Anchor(
        *(torch.as_tensor(part).to(image).expand_as(image) for part in graph.anchor)
    )
    if not all(
        part.ge(0).all() and part.isfinite().all() for part in (weights, *(anchor or ())[:1])
    ):
        raise ValueError("The weights of a prior's quadratic must be finite and at least 0")
    return Graph(offsets, weights, anchor)


def denoised(denoiser: Callable[..., Any], images: Tensor, sigma: float) -> Tensor:
    """Slice by slice, in the type of the denoiser's parameters."""
    like = next(denoiser.parameters(), images) if isinstance(denoiser, nn.Module) else images
    planes = images.reshape(-1, 1, 1, *images.shape[-2:]).to(like).clone()
    results = [as_real("denoiser's result", denoiser(plane, sigma)) for plane in planes]
    if results[0].numel() != planes[0].numel() or results[0].shape[-2:] != images.shape[-2:]:
        raise ValueError(
            f"The denoiser turned shape {tuple(planes.shape[1:])} into {tuple(results[0].shape)}"
        )
    if not (result := torch.stack(results)).isfinite().all():
        raise ValueError(f"The denoiser returned NaN or infinity at sigma={sigma:.3g}")
    return result.view(images.shape).to(images)
