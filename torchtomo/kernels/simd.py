"""Short vectors as values in Numba kernels.

LLVM does not vectorise a loop that gathers from or scatters to an image, least of all on CPUs whose gather instructions
are slow. With these types a kernel states its vectors itself, and LLVM maps them to whatever registers the CPU has.
Vectors take ``+ - * /``, with each other or with a number. Nothing here checks bounds.

Numba's disk cache follows a kernel's own file only: after editing this one, delete ``__pycache__``.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """The Numba type of ``lanes`` floating-point numbers that are computed on together."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _as_vector(context: Any, builder: Any, value: Any, source: Any, vector: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    one = builder.insert_element(empty, context.cast(builder, value, source, vector.dtype), _INT32(0))
    return _shuffle(builder, one, empty, [0] * vector.lanes)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, target: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


def _lanewise(emit: Callable[..., Any]) -> Any:
    """Make a function of two vectors, or of a vector and a number, from code for two vectors."""

    @intrinsic
    def function(typing: Any, a: Any, b: Any) -> Any:
        vector = a if isinstance(a, Vector) else b

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_as_vector(context, builder, value, kind, vector) for value, kind in pairs))

        return vector(a, b), generate

    return function


def _define_operator(instruction: str, *operators: Any) -> None:
    function = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for python_operator in operators:

        @overload(python_operator)
        def _(a: Any, b: Any) -> Any:
            if isinstance(a, Vector) or isinstance(b, Vector):

                def apply(a: Any, b: Any) -> Any:
                    return function(a, b)

                return apply
            return None


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)

minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def llvm_function(name: str) -> Any:
    @intrinsic
    def function(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type, [values[0].type])
            full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

        return vector(vector), generate

    return function


floor, nearest, absolute = llvm_function("floor"), llvm_function("rint"), llvm_function("fabs")


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Read ``lanes`` (a constant) consecutive numbers of a C-contiguous array, from the flat index ``start``."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(vector)
        return builder.load(_address(context, builder, array, values[0], values[1], kind), align=1, typ=kind)

    return vector(array, types.intp, lanes), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write a vector to a C-contiguous array of its dtype, or truncated to one of integers, from index ``start``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = values[2]
        if array.dtype != vector.dtype:
            value = builder.fptosi(value, ir.VectorType(context.get_value_type(array.dtype), vector.lanes))
        builder.store(value, _address(context, builder, array, values[0], values[1], value.type), align=1)

    fits = isinstance(array.dtype, types.Integer) or array.dtype == vector.dtype
    return (types.void(array, types.intp, vector), generate) if fits else None


def _lane_indices(builder: Any, index: Any) -> list[Any]:
    """Turn a vector of whole, non-negative numbers into one integer register each."""
    whole = index if index.type.element == _INT32 else builder.fptosi(index, ir.VectorType(_INT32, index.type.count))
    # Through memory: a load costs less than extracting a lane. Each load brings two indices.
    slot = cgutils.alloca_once(builder, whole.type)
    builder.store(whole, slot)
    indices = []
    for lane in range(index.type.count):
        pointer = builder.gep(builder.bitcast(slot, _INT32.as_pointer()), [_INT32(lane)])
        indices.append(builder.zext(builder.load_atomic(pointer, "monotonic", 4, typ=_INT32), _INT64))
    return indices


@intrinsic
def gather_pairs(typing: Any, array: Any, start: Any, index: Any) -> Any:
    """Return the vectors ``array.flat[start + index]`` and ``array.flat[start + index + 1]``, one load a lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_value_type(array.dtype)
        pair = ir.VectorType(element, 2)
        origin = _address(context, builder, array, values[0], values[1], element)
        pointers = (
            builder.bitcast(builder.gep(origin, [i]), pair.as_pointer()) for i in _lane_indices(builder, values[2])
        )
        parts = [builder.load(pointer, align=1, typ=pair) for pointer in pointers]
        while len(parts) > 2:
            joined = list(range(2 * parts[0].type.count))
            parts = [_shuffle(builder, a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        sides = [_shuffle(builder, parts[0], parts[1], list(range(side, 2 * index.lanes, 2))) for side in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sides)

    return types.UniTuple(Vector(array.dtype, index.lanes), 2)(array, types.intp, index), generate


def _add_lanes(builder: Any, origin: Any, slot: Any, index: Any, addend: Callable[[int], Any]) -> None:
    """Add each lane's addend to the slot at its index, one lane after another, since indices may repeat."""
    for lane, i in enumerate(_lane_indices(builder, index)):
        pointer, value = builder.gep(origin, [i], source_etype=slot), addend(lane)
        builder.store(builder.fadd(builder.load(pointer, align=1, typ=slot), value), pointer, align=1)


@intrinsic
def add_pairs(typing: Any, array: Any, start: Any, index: Any, first: Any, second: Any) -> Any:
    """Add two vectors to ``array.flat[start + 2 * index]`` and the entries after those. Indices may repeat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pair = ir.VectorType(context.get_value_type(array.dtype), 2)
        origin = _address(context, builder, array, values[0], values[1], pair)

        def addend(lane: int) -> Any:
            return _shuffle(builder, values[3], values[4], [lane, index.lanes + lane])

        _add_lanes(builder, origin, pair, values[2], addend)

    fits = array.dtype == first.dtype == second.dtype
    return (types.void(array, types.intp, index, first, second), generate) if fits else None


@intrinsic(prefer_literal=True)
def add_scaled_pairs(
    typing: Any, array: Any, start: Any, index: Any, first: Any, second: Any, scales: Any, at: Any, width: Any
) -> Any:
    """Like `add_pairs`, with slots of ``width`` (a constant) entries, which each lane's pair is repeated to fill.

    Lane ``i`` is first multiplied by the ``width`` numbers from ``scales.flat[at + i * width]``. The product is rounded
    before it is added.
    """
    if not isinstance(width, types.IntegerLiteral) or not array.dtype == first.dtype == second.dtype == scales.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        slot = ir.VectorType(context.get_value_type(array.dtype), width.literal_value)
        origin = _address(context, builder, array, values[0], values[1], slot)
        factors = _address(context, builder, scales, values[5], values[6], slot)

        def addend(lane: int) -> Any:
            pairs = _shuffle(builder, values[3], values[4], [lane, index.lanes + lane] * (slot.count // 2))
            factor = builder.load(builder.gep(factors, [_INT32(lane)], source_etype=slot), align=1, typ=slot)
            return builder.fmul(pairs, factor)

        _add_lanes(builder, origin, slot, values[2], addend)

    return types.void(array, types.intp, index, first, second, scales, types.intp, width), generate
