"""Explicit vector instructions for numba kernels.

A kernel works on several slices or reads at once, one in each *lane*; its flat arrays hold the
lanes innermost. `lanes` is a tuple whose length is their number, so numba compiles one
version for each width. A *quad* is four consecutive rays in all lanes. Every width does the same
arithmetic in the same order, so a slice's result does not depend on the batch around it.
Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import extending, njit
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

QUAD = 4
_INT32 = ir.IntType(32)
# numba's annotation counts the typing context as an argument, which callers never pass.
intrinsic: Any = extending.intrinsic
# No checks and no reference counts. LLVM inlines small helpers far quicker than numba does.
BARE: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
inlined = njit(forceinline=True, **BARE)


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """Pointer to args[0][args[1]]."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """`value` itself if it is a vector, else the scalar in every element."""
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.dtype)
    single = ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined)
    return _shuffle(builder, builder.insert_element(single, scalar, _INT32(0)), [0] * vector.width)


def _loader(rays: int) -> Any:
    def typer(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
        vector = Vector(array.dtype, rays * len(lanes))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, context.get_value_type(vector))
            return builder.load(address, align=4)

        return vector(array, index, lanes), emit

    return intrinsic(typer)


load = _loader(1)
load_quad = _loader(QUAD)


@intrinsic
def load_index(typing: Any, array: Any, index: Any) -> Any:
    """array[index] as an index, without the test for a negative `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, context.get_value_type(array.dtype))
        return context.cast(builder, builder.load(address), array.dtype, types.intp)

    return types.intp(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=4)

    return types.void(array, index, vector), emit


def _masked(context: Any, builder: Any, signature: Any, args: Any, kind: Any, *bounds: Any) -> Any:
    """The address of args[0][args[1]], and which elements from there lie within the bounds."""
    numbers = ir.Constant(ir.VectorType(_INT32, kind.count), list(range(kind.count)))
    index, masks = context.cast(builder, args[1], signature.args[1], types.intp), []
    for relation, place in bounds:
        room = builder.sub(
            context.cast(builder, args[place], signature.args[place], types.intp), index
        )
        for side, limit in (("<", room.type(0)), (">", room.type(kind.count))):
            room = builder.select(builder.icmp_signed(side, room, limit), limit, room)
        limits = _widen(context, builder, room, types.intp, Vector(types.int32, kind.count))
        masks.append(builder.icmp_signed(relation, numbers, limits))
    return _address(context, builder, signature, args, kind), reduce(builder.and_, masks)


def _call_masked(builder: Any, name: str, kind: Any, result: Any, *args: Any) -> Any:
    bits = 32 if kind.element == ir.FloatType() else 64
    signature = ir.FunctionType(result, [arg.type for arg in args])
    name = f"llvm.masked.{name}.v{kind.count}f{bits}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


@intrinsic
def load_within(typing: Any, array: Any, index: Any, start: Any, stop: Any, lanes: Any) -> Any:
    """Like `load`, with zeros for the elements outside array[start:stop], which are not read."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        address, mask = _masked(context, builder, signature, args, kind, (">=", 2), ("<", 3))
        return _call_masked(builder, "load", kind, kind, address, _INT32(4), mask, kind(None))

    return vector(array, index, start, stop, lanes), emit


@intrinsic
def store_within(typing: Any, array: Any, index: Any, stop: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[3].type
        address, mask = _masked(context, builder, signature, args, kind, ("<", 2))
        _call_masked(builder, "store", kind, ir.VoidType(), args[3], address, _INT32(4), mask)

    return types.void(array, index, stop, vector), emit


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """0, 1, 2 and so on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(args[0].type, [float(lane) for lane in range(like.width)])

    return like(like), emit


@intrinsic
def store_indices(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store whole numbers in an array of 32-bit integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(args[2], ir.VectorType(_INT32, vector.width))
        builder.store(whole, _address(context, builder, signature, args, whole.type), align=4)

    return types.void(array, index, vector), emit


@intrinsic
def store_quads(typing: Any, array: Any, index: Any, four: Any) -> Any:
    """Store the first element of each of four vectors, then the second of each, and so on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def zipped(first: Any, second: Any, group: int) -> Any:
            width = first.type.count
            starts = range(0, width, group)
            order = [s + side + at for s in starts for side in (0, width) for at in range(group)]
            mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
            return builder.shuffle_vector(first, second, mask)

        a, b, c, d = cgutils.unpack_tuple(builder, args[2])
        quads = zipped(zipped(a, b, 1), zipped(c, d, 1), 2)
        builder.store(quads, _address(context, builder, signature, args, quads.type), align=4)

    return types.void(array, index, four), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, index), emit


@intrinsic
def spread(typing: Any, array: Any, index: Any, quad: Any) -> Any:
    """Four float32 matrix entries, each in all lanes, typed like `quad`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        four = ir.VectorType(ir.FloatType(), QUAD)
        entries = builder.load(_address(context, builder, signature, args, four), align=4)
        if quad.dtype == types.float64:
            entries = builder.fpext(entries, ir.VectorType(ir.DoubleType(), QUAD))
        return _shuffle(builder, entries, [i * QUAD // quad.width for i in range(quad.width)])

    return quad(array, index, quad), emit


@intrinsic
def repeat(typing: Any, vector: Any) -> Any:
    """The quad that holds `vector` for each of its rays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], list(range(vector.width)) * QUAD)

    return Vector(vector.dtype, vector.width * QUAD)(vector), emit


@intrinsic
def fold(typing: Any, quad: Any) -> Any:
    """The sum over a quad's rays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for half in (quad.width // 2, quad.width // 4):
            low = _shuffle(builder, total, list(range(half)))
            total = builder.fadd(low, _shuffle(builder, total, list(range(half, 2 * half))))
        return total

    return Vector(quad.dtype, quad.width // QUAD)(quad), emit


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _widen(context, builder, args[1], value, like)

    return like(like, value), emit


@intrinsic
def any_nonzero(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        nonzero = builder.fcmp_unordered("!=", args[0], ir.Constant(args[0].type, None))
        mask = ir.IntType(vector.width)
        return builder.icmp_unsigned("!=", builder.bitcast(nonzero, mask), mask(0))

    return types.boolean(vector), emit


def _elementwise(operation: Callable[..., Any], *kinds: Any) -> Any:
    """Signature and code for `operation` on vectors, any scalars among them widened."""
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, kinds, strict=True)
        return operation(builder, *(_widen(context, builder, *pair, vector) for pair in pairs))

    return vector(*kinds), emit


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        bits = 32 if kind.element == ir.FloatType() else 64
        function = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(kind, [kind] * len(args)),
            f"llvm.{name}.v{kind.count}f{bits}",
        )
        return builder.call(function, args)

    return call


def _if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return _elementwise(_if_less, left, right, then, otherwise)


@intrinsic
def minimum(typing: Any, left: Any, right: Any) -> Any:
    return _elementwise(lambda builder, a, b: _if_less(builder, a, b, a, b), left, right)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    return _elementwise(lambda builder, a, b: _if_less(builder, b, a, a, b), left, right)


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    return _elementwise(_llvm("fmuladd"), left, right, addend)


@intrinsic
def floor(typing: Any, vector: Any) -> Any:
    return _elementwise(_llvm("floor"), vector)


@intrinsic
def absolute(typing: Any, vector: Any) -> Any:
    return _elementwise(_llvm("fabs"), vector)


@intrinsic
def square_root(typing: Any, vector: Any) -> Any:
    return _elementwise(_llvm("sqrt"), vector)


def _define_operator(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b), left, right)

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba compares it with the lambda
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
