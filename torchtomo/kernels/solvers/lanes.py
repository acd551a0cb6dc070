"""Operations across the lanes of a vector, beside the lane-wise ones of `torchtomo.kernels.simd`."""

from typing import Any

from llvmlite import ir
from numba.core.registry import cpu_target
from numba.extending import intrinsic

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
