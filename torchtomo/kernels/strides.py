"""Address tensors in the order of one tensor's memory, so that a kernel serves any arrangement of the axes."""

import math

from torch import Tensor


def memory_order(x: Tensor) -> list[int]:
    """Return the axes from the outermost in memory to the innermost."""
    return sorted(range(x.ndim), key=lambda axis: -x.stride()[axis])


def in_order(values: Tensor, order: list[int]) -> Tensor:
    """Return the same values with no gaps, and their last axes in this order in memory. They are copied if need be."""
    extra = values.ndim - len(order)
    if extra < 0:
        return in_order(values[(None,) * -extra], order)[(0,) * -extra]
    axes = [*range(extra), *(extra + axis for axis in order)]
    return values.permute(axes).contiguous().permute([axes.index(axis) for axis in range(values.ndim)])


def repeated(values: Tensor, x: Tensor, order: list[int]) -> tuple[Tensor, int, int]:
    """Return `values`, which broadcast to `x`, and `run` and `count`: place ``i`` of `x` has ``i // run % count``."""
    values, shape = values[(None,) * (x.ndim - values.ndim)].permute(order), [x.shape[axis] for axis in order]
    varying = [axis for axis, size in enumerate(values.shape) if size > 1] or [x.ndim]
    first, end = varying[0], varying[-1] + 1
    values = values.expand(*values.shape[:first], *shape[first:end], *values.shape[end:]).contiguous()
    return values, math.prod(shape[end:]), values.numel()
