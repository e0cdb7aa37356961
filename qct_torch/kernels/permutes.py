"""Fetch a vector's elements from a short window, without the hardware's slow gather."""

from typing import Any

from llvmlite import ir

from qct_torch.kernels.simd import _INT32, _address, _shuffle, intrinsic

# A permute that crosses the whole register, by the CPU feature that has it.
_REGISTER_BITS = {"+avx512f": 512, "+avx2": 256}


def _picked(builder: Any, indices: Any, fetch: Any, element: Any) -> Any:
    result = ir.Constant(ir.VectorType(element, indices.type.count), ir.Undefined)
    for lane in map(_INT32, range(indices.type.count)):
        result = builder.insert_element(result, fetch(builder.extract_element(indices, lane)), lane)
    return result


def _permuted(builder: Any, register: Any, indices: Any) -> Any:
    """LLVM knows this pattern as one instruction, if the indices are as wide as the elements."""
    indices = builder.and_(indices, ir.Constant(indices.type, register.type.count - 1))
    return _picked(
        builder, indices, lambda at: builder.extract_element(register, at), register.type.element
    )


def _from_two_registers(builder: Any, window: Any, indices: Any) -> Any:
    width = window.type.count
    halves = list(range(width // 2)), list(range(width // 2, width))
    low, high = (_shuffle(builder, window, half) for half in halves)
    results = []
    for half in halves:
        at = _shuffle(builder, indices, half)
        is_low = builder.icmp_signed("<", at, ir.Constant(at.type, width // 2))
        choices = _permuted(builder, low, at), _permuted(builder, high, at)
        results.append(builder.select(is_low, *choices))
    order = ir.Constant(ir.VectorType(_INT32, width), list(range(width)))
    return builder.shuffle_vector(*results, order)


@intrinsic
def lookup(typing: Any, array: Any, start: Any, places: Any) -> Any:
    """array[start + int(place)] for each place, which must be from 0 to below the vector's width.

    The array must hold that whole window, and have the type of `places`.
    """
    if array.dtype != places.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, width, bits = args[2].type, places.width, places.dtype.bitwidth
        features = context.codegen().magic_tuple()[2].split(",")
        register = max(
            (size for name, size in _REGISTER_BITS.items() if name in features), default=0
        )
        indices = builder.fptosi(args[2], ir.VectorType(ir.IntType(bits), width))
        if width * bits > 2 * register:
            first = _address(context, builder, signature, args, kind.element)
            indices = builder.and_(indices, ir.Constant(indices.type, width - 1))
            return _picked(
                builder, indices, lambda at: builder.load(builder.gep(first, [at])), kind.element
            )
        window = builder.load(_address(context, builder, signature, args, kind), align=4)
        permute = _permuted if width * bits <= register else _from_two_registers
        return permute(builder, window, indices)

    return places(array, start, places), emit
