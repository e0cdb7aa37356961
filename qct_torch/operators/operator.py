"""Any linear operator, from two functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qct_torch.checks import whole
from qct_torch.operators.backend import Backend, dot_test
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import as_real

_MISMATCH = 0.08  # of <A x, y> and <x, Aᵀ y>. A CUDA library's unmatched pair stays within it
_ROUGHEST = 0.3  # a smooth image's second differences over its data, along the bins


class Operator(nn.Module):
    """A linear map that can take a `Projector`'s place wherever no geometry is needed.

    It is first called on the device and in the type of the first tensor that it meets.

    Args:
        forward: From images (batch, *shape) to data (batch, *data), as a tensor or an array.
        adjoint: Its transpose. Neither needs to be differentiable; the operator is.
        shape: (rows, cols), or (slices, rows, cols).
    """

    def __init__(
        self, forward: Callable[..., Any], adjoint: Callable[..., Any], shape: Any
    ) -> None:
        super().__init__()
        if not (callable(forward) and callable(adjoint)):
            raise ValueError("forward and adjoint must be functions on batches of tensors")
        if not isinstance(shape, Sequence) or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (rows, cols) or (slices, rows, cols), got {shape!r}")
        self.shape, self.functions = tuple(whole("shape", n) for n in shape), (forward, adjoint)
        self._probed: list[Projector] = []

    def forward(self, image: Any) -> Tensor:
        projector = self.projector(image := as_real("image", image))
        return projector.geometry.as_data(projector(image))  # type: ignore[attr-defined]

    def adjoint(self, data: Any) -> Tensor:
        return self.projector(data := as_real("data", data)).adjoint(self.as_rays("data", data))

    def norm(self, like: Tensor | None = None) -> float:
        """As `Projector.norm`."""
        return self.projector(like := torch.ones(()) if like is None else like).norm(like)

    def as_rays(self, name: str, data: Any) -> Tensor:
        """Data (..., *data) as the methods take them: in lines of neighbouring bins."""
        return self.projector(data := as_real(name, data)).geometry.as_rays(name, data)  # type: ignore[attr-defined]

    def projector(self, like: Tensor) -> Projector:
        """The same map onto those lines."""
        if not self._probed:
            shapes = _probed(self.functions, like.new_ones(1, *self.shape))
            self._probed.append(Projector.on(_Functions(shapes, self.functions), "functions"))
        return self._probed[0]


def as_given(rays: Tensor, projector: Projector) -> tuple[Tensor, Projector | Operator]:
    """The data and the operator in the form that their user knows."""
    if not isinstance(products := projector._products, _Functions):
        return rays, projector
    operator = Operator(*products.functions, products.geometry.shape)  # type: ignore[call-arg]
    operator._probed.append(projector)
    return products.geometry.as_data(rays), operator


class NeedsGeometry(ValueError, AttributeError):
    """Something asked an `Operator` for its angles, distances or the like."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """What stands in for an `Operator`'s geometry.

    Attributes:
        axis: Of the data, along which their bins lie. Each line of those is a view.
        chosen: The lines that are in use.
        pixel_size: The length that a typical entry stands for.
        is_signed: Whether it has negative entries.
    """

    shape: tuple[int, ...]
    data: tuple[int, ...]
    axis: int
    chosen: np.ndarray
    like: Tensor
    is_ordered: bool
    pixel_size: float
    is_signed: bool
    rows: int = 1
    is_known, is_ideal, shifts, crop = False, True, None, None

    def __post_init__(self) -> None:
        views, bins, side = len(self.chosen), self.data[self.axis], max(self.shape[-2:])
        is_volume, slices = len(self.shape) == 3, math.prod(self.shape[:-2])
        vars(self).update(views=views, bins=bins, is_volume=is_volume, slices=slices)
        vars(self).update(sinogram_shape=(*[self.rows] * is_volume, views, bins))
        across = math.hypot(*self.shape[-2:])  # the bins that a view would need
        density = self.rows * views * bins / (slices * across * side)
        vars(self).update(radius=across * self.pixel_size / 2, views_by_side=density, side=side)

    def __getattr__(self, name: str) -> Any:
        raise NeedsGeometry(
            "This needs the scan's geometry, and an Operator has none. Use a Projector, or a "
            "method that needs only products: qubo, qubo_paper, sart, cgn or tv_pdhg."
        )

    def with_views(self, views: Any) -> Self:
        return replace(self, chosen=self.chosen[views])

    def stacked(self, slices: int) -> Self:
        return replace(self, shape=(slices, *self.shape), rows=slices)

    def as_rays(self, name: str, data: Tensor) -> Tensor:
        if data.shape[-len(self.data) :] != self.data:
            raise ValueError(
                f"The {name} has shape {tuple(data.shape)}, "
                f"but the operator's data end in {self.data}"
            )
        lines = [1] * self.is_volume + [-1, self.bins]
        return data.movedim(self.axis, -1).reshape(*data.shape[: -len(self.data)], *lines)

    def as_data(self, rays: Tensor) -> Tensor:
        others = np.delete(self.data, self.axis).tolist()
        return rays.reshape(*rays.shape[: -len(self.shape)], *others, self.bins).movedim(
            -1, self.axis
        )


class _Functions(Backend):
    geometry: Any

    def __init__(self, shapes: Shapes, functions: Any) -> None:
        super().__init__(shapes, "line")  # type: ignore[arg-type]
        self.functions, self.lines = functions, math.prod(shapes.data) // shapes.bins

    def forward(self, images: Tensor) -> Tensor:
        rays = self.geometry.as_rays("result of forward", _called(self.functions[0], images))
        return rays if self.geometry.views == self.lines else rays[..., self.geometry.chosen, :]

    def adjoint(self, sinograms: Tensor) -> Tensor:
        rays = sinograms
        if self.geometry.views < self.lines:
            rays = sinograms.new_zeros(*sinograms.shape[:-2], self.lines, self.geometry.bins)
            rays[..., self.geometry.chosen, :] = sinograms
        return _called(self.functions[1], self.geometry.as_data(rays))

    def spectrum(self, like: Tensor) -> Tensor:
        """Flat for unordered data, such as random sums: one pixel's response would be noise."""
        measured = super().spectrum(like)
        return measured if self.geometry.is_ordered else torch.ones_like(measured)

    def with_geometry(self, geometry: Any, kernel: str) -> Self:
        return type(self)(replace(self.geometry, chosen=geometry.chosen), self.functions)


def _called(function: Any, values: Tensor) -> Tensor:
    """On a copy, which it may change, as we may its result. An adjoint may come from autograd."""
    with torch.enable_grad():
        result = function(values.detach().clone(memory_format=torch.contiguous_format))
    return as_real("operator's result", result).detach().to(values, copy=True)


def _probed(functions: Any, ones: Tensor) -> Shapes:
    """Refuse two functions that are not each other's transpose, and look at their data."""
    forward, adjoint = (partial(_called, function) for function in functions)
    shape, point = tuple(ones.shape[1:]), torch.zeros_like(ones)
    point[0, *(side // 2 for side in shape)] = 1
    waves = (torch.linspace(0, math.pi, n + 2).to(ones)[1:-1].sin() for n in shape)
    blob = math.prod(torch.meshgrid(*waves, indexing="ij"), start=ones).square()
    data = forward(images := torch.cat([blob, ones, point]))
    if data.ndim < 2 or len(data) != len(images) or (back := adjoint(data)).shape != images.shape:
        raise ValueError(f"forward must take (batch, *{shape}) to (batch, *data), and adjoint back")
    for ratio in dot_test(images, data, back)[:2]:
        if not abs(ratio - 1) < _MISMATCH:
            raise ValueError(
                f"adjoint is not the transpose of forward: <x, adjoint(forward(x))> is {ratio:.3g} "
                "times |forward(x)|². Both must be linear, and neither filtered nor scaled alone."
            )
    smooth, chords, trace = data
    # A point shows in every view, but in few bins.
    seen = {at: trace.movedim(at, 0).reshape(trace.shape[at], -1) for at in range(-trace.ndim, 0)}
    axis = max(seen, key=lambda at: (bool(seen[at].any(1).float().mean() < 1 / 2), at))
    is_ordered = len(seen[axis]) > 4 and smooth.diff(2, axis).norm() < _ROUGHEST * smooth.norm()
    lines = np.arange(seen[axis].shape[1])
    is_signed = any(each.min() < -1e-3 * each.max() for each in data)
    unit = float(chords.abs().max()) / max(shape)
    return Shapes(
        shape, tuple(trace.shape), axis, lines, blob[:0], bool(is_ordered), unit, is_signed
    )
