"""Explicit vector instructions for numba kernels.

A kernel works on several slices or reads at once, one in each *lane*; its flat arrays hold the
lanes innermost. `lanes` is a tuple whose length is their number, so numba compiles one
version for each width. A *quad* is four consecutive rays in all lanes. Every width does the same
arithmetic in the same order, so a slice's result does not depend on the batch around it.
Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any, NamedTuple

from llvmlite import ir
from numba import config, extending, njit
from numba.core import cgutils, codegen, types
from numba.extending import models, overload, register_model

QUAD = 4
_INT32 = ir.IntType(32)
# No checks and no reference counts. LLVM inlines small helpers far quicker than numba does.
BARE: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
inlined = njit(forceinline=True, **BARE)
_FEATURES = config.CPU_FEATURES  # type: ignore[attr-defined]
_FEATURES = (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES).split(",")
# The bits of a register that one instruction can permute, or 0.
_REGISTER = 512 if "+avx512f" in _FEATURES else 256 * ("+avx2" in _FEATURES)
# Of a vector of neighbouring pixels or voxels.
WIDTH = 16 if _REGISTER == 512 else 8
LANES = (0,) * WIDTH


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


class Call(NamedTuple):
    """A call that is being compiled, with its arguments' numba types and LLVM values."""

    context: Any
    builder: Any
    kinds: Any
    values: Any

    def cast(self, place: int, kind: Any = types.intp) -> Any:
        return self.context.cast(self.builder, self.values[place], self.kinds[place], kind)

    def address(self, pointee: Any) -> Any:
        """Of the first argument's element that the second names."""
        data = self.context.make_array(self.kinds[0])(self.context, self.builder, self.values[0])
        return self.builder.bitcast(
            self.builder.gep(data.data, [self.cast(1)]), pointee.as_pointer()
        )

    def llvm(self, name: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, args)


def instruction(result: Callable[..., Any] = lambda *_: types.void) -> Callable[..., Any]:
    """Make a kernel's function of one that takes a `Call` and its values, and emits code.

    `result` gives the result's type from those of the arguments.
    """

    def decorated(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(Call(context, builder, signature.args, values), *values)

        @wraps(emit)  # numba takes the arguments' names from there
        def typed(typing: Any, *kinds: Any) -> Any:
            return result(*kinds)(*kinds), generate

        return extending.intrinsic(typed)

    return decorated


def _shuffle(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(vector, second or vector, mask)


def _widen(builder: Any, scalar: Any, width: int) -> Any:
    single = ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined)
    return _shuffle(builder, builder.insert_element(single, scalar, _INT32(0)), [0] * width)


def _suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def _loader(rays: int) -> Any:
    @instruction(lambda array, _, lanes: Vector(array.dtype, rays * len(lanes)))
    def load(call: Call, array: Any, index: Any, lanes: Any) -> Any:
        element = call.context.get_value_type(call.kinds[0].dtype)
        kind = ir.VectorType(element, rays * len(call.kinds[2]))
        return call.builder.load(call.address(kind), align=4)

    return load


load = _loader(1)
load_quad = _loader(QUAD)


@instruction(lambda *_: types.intp)
def load_index(call: Call, array: Any, index: Any) -> Any:
    """array[index] as an index, without the test for a negative `index`."""
    context, builder, (kind, _), _ = call
    value = builder.load(call.address(context.get_value_type(kind.dtype)))
    return context.cast(builder, value, kind.dtype, types.intp)


@instruction()
def store(call: Call, array: Any, index: Any, vector: Any) -> None:
    call.builder.store(vector, call.address(vector.type), align=4)


def _bounded(call: Call, kind: Any, bounds: Any, whole: Any, masked: Any) -> None:
    """Emit `whole(address)` if the vector lies within the bounds, and else the `masked` access."""
    builder, address = call.builder, call.address(kind)
    rooms = {sign: builder.sub(call.cast(place), call.cast(1)) for sign, place in bounds}
    fits = (
        builder.icmp_signed("<=", room, room.type(0))
        if sign == ">="
        else builder.icmp_signed(">=", room, room.type(kind.count))
        for sign, room in rooms.items()
    )
    with builder.if_else(reduce(builder.and_, fits), likely=True) as (inside, outside):
        with inside:
            whole(address)
        with outside:
            numbers = ir.Constant(ir.VectorType(_INT32, kind.count), list(range(kind.count)))
            masks = []
            for sign, room in rooms.items():
                for side, limit in (("<", room.type(0)), (">", room.type(kind.count))):
                    room = builder.select(builder.icmp_signed(side, room, limit), limit, room)
                limits = _widen(builder, builder.trunc(room, _INT32), kind.count)
                masks.append(builder.icmp_signed(sign, numbers, limits))
            masked(address, _INT32(1), reduce(builder.and_, masks))


@instruction(lambda array, *others: Vector(array.dtype, len(others[-1])))
def load_within(call: Call, array: Any, index: Any, start: Any, stop: Any, lanes: Any) -> Any:
    """Like `load`, with zeros for the elements outside array[start:stop], which are not read."""
    builder = call.builder
    kind = call.context.get_value_type(Vector(call.kinds[0].dtype, len(call.kinds[4])))
    name, found = f"masked.load.{_suffix(kind)}.p0", cgutils.alloca_once(builder, kind)
    _bounded(
        call,
        kind,
        ((">=", 2), ("<", 3)),
        lambda address: builder.store(builder.load(address, align=1), found),
        lambda *where: builder.store(call.llvm(name, kind, *where, kind(None)), found),
    )
    return builder.load(found)


@instruction()
def store_within(call: Call, array: Any, index: Any, stop: Any, vector: Any) -> None:
    """An array of bytes gets the vector's whole parts."""
    if call.kinds[0].dtype == types.uint8:
        whole = call.builder.fptosi(vector, ir.VectorType(_INT32, vector.type.count))
        vector = call.builder.trunc(whole, ir.VectorType(ir.IntType(8), vector.type.count))
    name = f"masked.store.{_suffix(vector.type)}.p0"
    _bounded(
        call,
        vector.type,
        (("<", 2),),
        lambda address: call.builder.store(vector, address, align=1),
        lambda *where: call.llvm(name, ir.VoidType(), vector, *where),
    )


@instruction(lambda _, like: like)
def decoded(call: Call, weights: Any, like: Any) -> Any:
    """Bytes stand for their squares, and 16 bits for a bfloat16. Floats stay as they are."""
    if call.kinds[0].dtype == types.int16:
        whole = ir.VectorType(_INT32, like.type.count)
        return call.builder.bitcast(
            call.builder.shl(call.builder.zext(weights, whole), whole(16)), like.type
        )
    if call.kinds[0].dtype != types.uint8:
        return weights
    roots = call.builder.uitofp(weights, like.type)
    return call.builder.fmul(roots, roots)


@instruction(lambda like: like)
def lane_numbers(call: Call, like: Any) -> Any:
    """0, 1, 2 and so on."""
    return ir.Constant(like.type, [float(lane) for lane in range(like.type.count)])


@instruction()
def store_indices(call: Call, array: Any, index: Any, vector: Any) -> None:
    """Store whole numbers in an array of 32-bit integers."""
    whole = call.builder.fptosi(vector, ir.VectorType(_INT32, vector.type.count))
    call.builder.store(whole, call.address(whole.type), align=4)


@instruction()
def store_quads(call: Call, array: Any, index: Any, four: Any) -> None:
    """Store the first element of each of four vectors, then the second of each, and so on."""

    def zipped(first: Any, second: Any, group: int) -> Any:
        width = first.type.count
        starts = range(0, width, group)
        order = [s + side + at for s in starts for side in (0, width) for at in range(group)]
        return _shuffle(call.builder, first, order, second)

    a, b, c, d = cgutils.unpack_tuple(call.builder, four)
    quads = zipped(zipped(a, b, 1), zipped(c, d, 1), 2)
    call.builder.store(quads, call.address(quads.type), align=4)


@instruction(lambda _: types.int64)
def next_turn(call: Call, counter: Any) -> Any:
    """counter[0], which goes up by one. Threads that share out work so all end at the same time."""
    data = call.context.make_array(call.kinds[0])(call.context, call.builder, counter).data
    return call.builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")


@instruction()
def prefetch(call: Call, array: Any, index: Any) -> None:
    call.llvm("prefetch.p0", ir.VoidType(), call.address(ir.IntType(8)), *map(_INT32, (0, 3, 1)))


@instruction(lambda array, index, quad: quad)
def spread(call: Call, array: Any, index: Any, quad: Any) -> Any:
    """Four float32 matrix entries, each in all lanes, typed like `quad`."""
    builder, width = call.builder, quad.type.count
    entries = builder.load(call.address(ir.VectorType(ir.FloatType(), QUAD)), align=4)
    entries = builder.fpext(entries, ir.VectorType(quad.type.element, QUAD))
    return _shuffle(builder, entries, [i * QUAD // width for i in range(width)])


@instruction(lambda vector: Vector(vector.dtype, vector.width * QUAD))
def repeat(call: Call, vector: Any) -> Any:
    """The quad that holds `vector` for each of its rays."""
    return _shuffle(call.builder, vector, list(range(vector.type.count)) * QUAD)


@instruction(lambda quad: Vector(quad.dtype, quad.width // QUAD))
def fold(call: Call, quad: Any) -> Any:
    """The sum over a quad's rays."""
    for half in (quad.type.count // 2, quad.type.count // 4):
        halves = (_shuffle(call.builder, quad, list(range(at, at + half))) for at in (0, half))
        quad = call.builder.fadd(*halves)
    return quad


@instruction(lambda _: types.boolean)
def any_nonzero(call: Call, vector: Any) -> Any:
    nonzero = call.builder.fcmp_unordered("!=", vector, ir.Constant(vector.type, None))
    mask = ir.IntType(vector.type.count)
    return call.builder.icmp_unsigned("!=", call.builder.bitcast(nonzero, mask), mask(0))


def _elementwise(operation: Callable[..., Any]) -> Any:
    """An instruction on vectors. Any scalars among its arguments are widened."""

    def first_vector(*kinds: Any) -> Vector:
        return next(kind for kind in kinds if isinstance(kind, Vector))

    @wraps(operation)
    def emit(call: Call, *values: Any) -> Any:
        like, vectors = first_vector(*call.kinds), list(values)
        for at, kind in enumerate(call.kinds):
            if not isinstance(kind, Vector):
                vectors[at] = _widen(call.builder, call.cast(at, like.dtype), like.width)
        return operation(call, *vectors)

    return instruction(first_vector)(emit)


def _if_less(call: Call, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return call.builder.select(call.builder.fcmp_ordered("<", left, right), then, otherwise)


def _llvm(call: Call, name: str, *vectors: Any) -> Any:
    return call.llvm(f"{name}.{_suffix(vectors[0].type)}", vectors[0].type, *vectors)


filled = _elementwise(lambda call, like, value: value)
if_less = _elementwise(_if_less)
minimum = _elementwise(lambda call, a, b: _if_less(call, a, b, a, b))
maximum = _elementwise(lambda call, a, b: _if_less(call, b, a, a, b))
multiply_add = _elementwise(lambda call, a, b, addend: _llvm(call, "fmuladd", a, b, addend))
floor = _elementwise(lambda call, vector: _llvm(call, "floor", vector))
absolute = _elementwise(lambda call, vector: _llvm(call, "fabs", vector))
square_root = _elementwise(lambda call, vector: _llvm(call, "sqrt", vector))


def _define_operator(symbol: Any, name: str) -> None:
    apply = _elementwise(lambda call, a, b: getattr(call.builder, name)(a, b))

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba compares it with the lambda
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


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
    return _shuffle(builder, results[0], list(range(width)), results[1])


@instruction(lambda array, start, places: Vector(array.dtype, places.width))
def lookup(call: Call, array: Any, start: Any, places: Any) -> Any:
    """array[start + int(place)] for each place, which must be from 0 to below the vector's width.

    It permutes a register, since the hardware's gather is slow. The array must hold that whole
    window, and have the type of `places`.
    """
    builder, kind = call.builder, places.type
    width, bits = kind.count, call.kinds[0].dtype.bitwidth
    indices = builder.fptosi(places, ir.VectorType(ir.IntType(bits), width))
    if width * bits > 2 * _REGISTER:
        first = call.address(kind.element)
        indices = builder.and_(indices, ir.Constant(indices.type, width - 1))
        return _picked(
            builder, indices, lambda at: builder.load(builder.gep(first, [at])), kind.element
        )
    permute = _permuted if width * bits <= _REGISTER else _from_two_registers
    return permute(builder, builder.load(call.address(kind), align=4), indices)


@instruction(lambda _: types.boolean)
def can_permute(call: Call, array: Any) -> Any:
    """Whether `from_window` is an instruction or two for this array. It is a constant."""
    return ir.IntType(1)(bool(_REGISTER) and call.kinds[0].dtype == types.float32)


@instruction(lambda array, *_: types.UniTuple(Vector(array.dtype, WIDTH), 4))
def from_window(call: Call, array: Any, start: Any, first: Any, step: Any) -> Any:
    """For the places first + lane * step, in units of 2⁻²⁴: the three elements from each, counted
    from array[start], and how far the place lies within the first, in those units.

    All must lie within two vectors of `WIDTH`. Whole numbers make for a short chain of steps.
    """
    builder, whole = call.builder, ir.VectorType(_INT32, WIDTH)
    kind = call.context.get_value_type(Vector(call.kinds[0].dtype, WIDTH))
    if not (_REGISTER and call.kinds[0].dtype == types.float32):
        return cgutils.pack_array(builder, [kind(None)] * 4)
    first, step = (_widen(builder, call.cast(at, types.int32), WIDTH) for at in (2, 3))
    places = builder.add(first, builder.mul(step, whole(list(range(WIDTH)))))
    halves = [builder.load(builder.gep(call.address(kind), [_INT32(at)]), align=4) for at in (0, 1)]

    def element(ahead: int) -> Any:
        indices = builder.add(builder.lshr(places, whole(24)), whole(ahead))
        if _REGISTER == 512:
            return call.llvm("x86.avx512.vpermi2var.ps.512", kind, halves[0], indices, halves[1])
        low, high = (call.llvm("x86.avx2.permps", kind, half, indices) for half in halves)
        return builder.select(builder.icmp_signed("<", indices, whole(WIDTH)), low, high)

    within = builder.sitofp(builder.and_(places, whole(2**24 - 1)), kind)
    return cgutils.pack_array(builder, [*map(element, range(3)), within])
