"""Draw pixels some steps before they are used, so that their columns are in the cache by then.

Random numbers are a function of the step, so a chain knows its future pixels. It keeps them in a ring. Without this,
a move at a random pixel spends most of its time waiting for memory.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .moves import Array, System, at, inline

AHEAD = 16  # steps between the draw of a pixel and its use: the length of the ring, a power of two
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
def queued(ring: Array, step: int) -> int:
    """Return the pixel of a step."""
    return at(ring, step & (AHEAD - 1))


@inline
def enqueue(system: System, ring: Array, step: int, pixel: int) -> None:
    """Keep the pixel of a step, in the place of the one `AHEAD` steps before."""
    ring[np.uint64(step & (AHEAD - 1))] = pixel
    prefetch(system.starts, pixel)


@inline
def fetch_column(system: System, pixel: int) -> None:
    """Ask for a pixel's entries. The processor follows a long column by itself."""
    first, last = at(system.starts, pixel), at(system.starts, pixel + 1) - 1
    prefetch(system.rays, first)
    prefetch(system.values, first)
    prefetch(system.rays, last)
    prefetch(system.values, last)
    if system.longest > 16:
        prefetch(system.rays, first + 16)
        prefetch(system.values, first + 16)
        prefetch(system.rays, first + 32)
        prefetch(system.values, first + 32)
