"""A projector's products for autograd, `torch.func` and `torch.compile`."""

from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

# A compiled graph holds only tensors and numbers, so it names its projector by a number.
PROJECTORS: WeakValueDictionary[int, Any] = WeakValueDictionary()


def product(values: Tensor, projector: Any, transposed: bool) -> Tensor:
    """A x or Aᵀ y, with any leading axes."""
    if torch.compiler.is_compiling():
        return _compiled(values, projector.number, transposed)
    return _Product.apply(values, projector, transposed)


def _empty_result(values: Tensor, projector: Any, transposed: bool) -> Tensor:
    shape = projector.image_shape if transposed else projector.ray_shape
    return values.new_empty(*values.shape[: -len(shape)], *shape)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, projector: Any, transposed: bool) -> Tensor:
        result, axes = _empty_result(values, projector, transposed), len(projector.ray_shape)
        if result.numel():
            apply = projector.backproject if transposed else projector.project
            batch = values.reshape(-1, *values.shape[-axes:])
            result.view(-1, *result.shape[-axes:]).copy_(apply(batch))
        return result

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        _, context.projector, context.transposed = inputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, context.projector, not context.transposed), None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Product.apply(tangent, context.projector, context.transposed)

    @staticmethod
    def vmap(_: Any, axes: Any, values: Tensor, *how: Any) -> tuple[Tensor, int]:
        return _Product.apply(values.movedim(axes[0], 0), *how), 0


@torch.library.custom_op("qct_torch::product", mutates_args=())
def _compiled(values: Tensor, number: int, transposed: bool) -> Tensor:
    return _Product.forward(values, PROJECTORS[number], transposed)


@_compiled.register_fake
def _(values: Tensor, number: int, transposed: bool) -> Tensor:
    return _empty_result(values, PROJECTORS[number], transposed)


_compiled.register_autograd(
    lambda own, gradient: (_compiled(gradient, own.projector, not own.transposed), None, None),
    setup_context=lambda ctx, inputs, output: _Product.setup_context(ctx, inputs, output),
)
