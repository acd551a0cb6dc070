"""The vector operations that the solvers need beside those of `torchtomo.kernels.simd`."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, overload

from .simd import llvm_function, load, nearest

_INT32 = ir.IntType(32)

REGISTER_BYTES = 64 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 32


@intrinsic
def look_up(typing: Any, table: Any, index: Any) -> Any:
    """Return ``table[int(index)]`` lane by lane. LLVM makes one permutation of it where the table fits a register."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = builder.fptosi(values[1], ir.VectorType(_INT32, index.lanes))
        result = ir.Constant(values[0].type, ir.Undefined)
        for lane in map(_INT32, range(index.lanes)):
            entry = builder.extract_element(values[0], builder.extract_element(whole, lane))
            result = builder.insert_element(result, entry, lane)
        return result

    return table(table, index), generate


def load_row(array: Any, row: Any, lanes: Any) -> Any:
    """Read a row of a C-contiguous array as a vector. `lanes` is a tuple as long as a row: its length is a constant."""
    raise TypeError("load_row can only be called from compiled code.")


@overload(load_row, jit_options={"forceinline": True})
def _load_row(array: Any, row: Any, lanes: Any) -> Any:
    count = len(lanes)

    def read(array: Any, row: Any, lanes: Any) -> Any:
        return load(array, row * count, count)

    return read


@intrinsic
def where_positive(typing: Any, test: Any, chosen: Any, other: Any) -> Any:
    """Return the lanes of `chosen` where `test` is positive, and those of `other` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", values[0], ir.Constant(values[0].type, None)), *values[1:])

    return chosen(test, chosen, other), generate


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Make a function that folds a vector in halves until one number is left."""

    @intrinsic
    def function(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = values[0]
            while half := value.type.count // 2:
                halves = (ir.Constant(ir.VectorType(_INT32, half), list(range(at, at + half))) for at in (0, half))
                value = combine(builder, *[builder.shuffle_vector(value, value, lanes) for lanes in halves])
            return builder.extract_element(value, _INT32(0))

        return vector.dtype(vector), generate

    return function


sum_of_lanes = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest_lane = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
log2 = llvm_function("log2")


def exp2(vector: Any) -> Any:
    """Return ``2 ** vector`` for exponents within ±126. LLVM's own would call the C library once for each lane."""
    raise TypeError("exp2 can only be called from compiled code.")


@overload(exp2, jit_options={"forceinline": True})
def _exp2(vector: Any) -> Any:
    degree = 7 if vector.dtype == types.float32 else 13
    taylor = tuple(math.log(2) ** n / math.factorial(n) for n in range(degree, -1, -1))

    def power(vector: Any) -> Any:
        whole = nearest(vector)
        rest = vector - whole
        total = rest * taylor[0] + taylor[1]
        for n in range(2, degree + 1):
            total = total * rest + taylor[n]
        return total * _power_of_two(whole)

    return power


@intrinsic
def _power_of_two(typing: Any, whole: Any) -> Any:
    bits = whole.dtype.bitwidth
    bias, mantissa = (127, 23) if bits == 32 else (1023, 52)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.IntType(bits), whole.lanes)
        exponent = builder.add(builder.fptosi(values[0], kind), ir.Constant(kind, [bias] * whole.lanes))
        return builder.bitcast(builder.shl(exponent, ir.Constant(kind, [mantissa] * whole.lanes)), values[0].type)

    return whole(whole), generate
