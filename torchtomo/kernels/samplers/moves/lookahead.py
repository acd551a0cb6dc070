"""Draw pixels some steps before they are used, so that their columns are in the cache by then.

Random numbers are a function of the step, so a chain knows its future pixels. It draws them a block at a time, in
a loop that vectorises. Without this, a move at a random pixel spends most of its time waiting for memory.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...compiling import inline
from ..state import Array, System
from .cpu import at, bits, high, low, pick

BLOCK = 256  # steps drawn at a time
AHEAD = 12  # steps between the request for where a pixel's column is and its use
NEAR = 4  # steps between the request for its column and its use


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of ``array[index]``. The index may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data, word = context.make_array(array)(context, builder, values[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [values[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, into every cache, data

    return types.void(array, types.intp), generate


@inline
def draw_pairs(
    system: System, candidates: Array, count: int, key: int, counter: int, stride: int, a: Array, b: Array, size: int
) -> None:
    """Draw `size` pairs of candidates into `a` and `b`, from every `stride`-th number after `counter`."""
    for step in range(size):
        z = bits(key, counter + stride * step)
        a[step], b[step] = pick(system, candidates, count, high(z)), pick(system, candidates, count, low(z))


@inline
def fetch_column(system: System, pixel: int) -> None:
    """Prefetch the ends and the first cache lines of a pixel's column. The processor predicts the rest by itself."""
    if not len(system.starts):  # columns are computed, so there is nothing to fetch
        return
    first, last = at(system.starts, pixel), at(system.starts, pixel + 1) - 1
    prefetch(system.rays, first)
    prefetch(system.coefficients, first)
    prefetch(system.rays, last)
    prefetch(system.coefficients, last)
    if system.longest > 16:
        prefetch(system.rays, first + 16)
        prefetch(system.coefficients, first + 16)
        prefetch(system.rays, first + 32)
        prefetch(system.coefficients, first + 32)
