"""Vector operations that move numbers between lanes: look-ups in registers, and transposes.

They extend `torchtomo.kernels.simd`, whose note on Numba's cache holds here too.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from .simd import _INT32, Vector, _address, _as_vector, _shuffle

_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")

CAN_PICK = "+avx2" in _FEATURES
"""Whether Numba compiles for a CPU that has the instructions of `pick`."""

WIDTH = 16 if "+avx512f" in _FEATURES else 8
"""The float32 lanes of one register."""


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def truncate(typing: Any, vector: Any) -> Any:
    """Return a vector's whole parts as 32-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptosi(values[0], ir.VectorType(_INT32, vector.lanes))

    return Vector(types.int32, vector.lanes)(vector), generate


@intrinsic
def shift(typing: Any, index: Any, offset: Any) -> Any:
    """Add an integer, or a vector of them, to a vector of integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.add(values[0], _as_vector(context, builder, values[1], offset, index))

    return index(index, offset), generate


@intrinsic
def flat_index(typing: Any, line: Any, pitch: Any, place: Any) -> Any:
    """Return ``line * pitch + place`` for two vectors of whole numbers, in 32-bit integers, which do not round."""
    index = Vector(types.int32, line.lanes)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lines, places = (builder.fptosi(values[n], context.get_value_type(index)) for n in (0, 2))
        return builder.add(builder.mul(lines, _as_vector(context, builder, values[1], pitch, index)), places)

    return index(line, pitch, place), generate


@intrinsic
def pick(typing: Any, window: Any, index: Any) -> Any:
    """Return ``window[index % (2 * WIDTH)]`` in each lane, where ``window`` is a pair of float32 registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (low, high), lanes = cgutils.unpack_tuple(builder, values[0]), values[1]
        if WIDTH == 16:
            return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low, lanes, high)
        # A blend reads the sign, so the bit that tells the two registers apart is moved there.
        in_high = builder.icmp_signed("<", builder.shl(lanes, lanes.type([28] * 8)), lanes.type(None))
        return builder.select(in_high, *(_call(builder, "llvm.x86.avx2.permps", half, lanes) for half in (high, low)))

    fits = window.dtype == Vector(types.float32, WIDTH) and index == Vector(types.int32, WIDTH)
    return (window.dtype(window, index), generate) if fits else None


@intrinsic
def pick_within(typing: Any, vector: Any, index: Any) -> Any:
    """Return ``vector[index % WIDTH]`` in each lane of one float32 register. Unlike `pick`, it runs on any CPU."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if CAN_PICK:
            return _call(builder, "llvm.x86.avx512.permvar.sf.512" if WIDTH == 16 else "llvm.x86.avx2.permps", *values)
        result, lanes = values[0], builder.and_(values[1], values[1].type([WIDTH - 1] * WIDTH))
        for lane in map(_INT32, range(WIDTH)):
            picked = builder.extract_element(values[0], builder.extract_element(lanes, lane))
            result = builder.insert_element(result, picked, lane)
        return result

    fits = vector == Vector(types.float32, WIDTH) and index == Vector(types.int32, WIDTH)
    return (vector(vector, index), generate) if fits else None


@intrinsic
def even_lanes(typing: Any, first: Any, second: Any) -> Any:
    """Return every other number of two vectors that are laid end to end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], list(range(0, 2 * first.lanes, 2)))

    return first(first, second), generate


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """Return 0 to ``WIDTH - 1`` in float32."""
    vector = Vector(types.float32, WIDTH)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(vector)([float(lane) for lane in range(WIDTH)])

    return vector(), generate


@intrinsic
def where_equal(typing: Any, a: Any, b: Any, value: Any) -> Any:
    """Return ``value`` in the lanes where ``a == b``, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        other = _as_vector(context, builder, values[1], b, a)
        return builder.select(builder.fcmp_ordered("==", values[0], other), values[2], values[2].type(None))

    return value(a, b, value), generate


@intrinsic
def transpose(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, at: Any, target_stride: Any, add: Any
) -> Any:
    """Write, or add, the transpose of a square of `WIDTH` rows of one C-contiguous array to a square of another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.VectorType(context.get_value_type(source.dtype), WIDTH)

        def row(array_type: Any, square: Any, i: int) -> Any:
            array, first, step = square
            return _address(
                context, builder, array_type, array, builder.add(first, builder.mul(step, step.type(i))), kind
            )

        rows = [builder.load(row(source, values[:3], i), align=1, typ=kind) for i in range(WIDTH)]
        # Each round swaps one bit of the row's number with the same bit of the lane's.
        for bit in (1 << n for n in range(WIDTH.bit_length() - 1)):
            lower = [WIDTH + lane - bit if lane & bit else lane for lane in range(WIDTH)]
            upper = [WIDTH + lane if lane & bit else lane + bit for lane in range(WIDTH)]
            rows = [_shuffle(builder, rows[i & ~bit], rows[i | bit], upper if i & bit else lower) for i in range(WIDTH)]
        with builder.if_else(values[6]) as branches:
            for adding, branch in zip((True, False), branches, strict=True):
                with branch:
                    for i, value in enumerate(rows):
                        pointer = row(target, values[3:6], i)
                        result = builder.fadd(builder.load(pointer, align=1, typ=kind), value) if adding else value
                        builder.store(result, pointer, align=1)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp, types.boolean), generate
