"""Hand the samplers' named tuples to a Triton kernel as they are, so that all forms read the same fields.

Numbers travel in one small tensor, and a kernel reads them with `tl.load`. As arguments, a float would be rounded to
float32, and an integer would have the kernel compiled again whenever it became 1 or a multiple of 16.
"""

import math
import struct
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices import uploaded


class Table(NamedTuple):
    """A contiguous tensor, as a kernel sees it."""

    data: Any
    shape: Any  # points to the length of the first axis, and then to its stride
    is_empty: tl.constexpr


def arguments(records: list[Any], device: torch.device) -> list[Any]:
    """Return named tuples with tables for their tensors, constants for their flags, and pointers to their numbers."""
    numbers: list[int] = []

    def convert(value: Any, kind: Any, slots: Tensor | None) -> Any:
        if isinstance(value, tuple):
            kinds = type(value).__annotations__.values()
            return type(value)(*(convert(part, kind, slots) for part, kind in zip(value, kinds, strict=True)))
        if kind is bool:
            return tl.constexpr(bool(value))
        if value is None:
            return tl.constexpr(False)
        slot = None if slots is None else slots[len(numbers) :]
        if isinstance(value, Tensor):
            numbers.extend((len(value), math.prod(value.shape[1:])))
            return Table(value.contiguous(), slot, tl.constexpr(not value.numel()))
        numbers.append(struct.unpack("q", struct.pack("d", value))[0] if kind is float else value)
        return slot.view(torch.float64) if kind is float and slot is not None else slot

    for record in records:
        convert(record, None, None)
    slots = uploaded(torch.tensor(numbers, dtype=torch.int64, device="cpu"), device)
    numbers.clear()
    return [convert(record, None, slots) for record in records]


@triton.jit
def length(table: Table) -> tl.tensor:
    return tl.load(table.shape).to(tl.int32)


@triton.jit
def width(table: Table) -> tl.tensor:
    """Return the number of elements in a row."""
    return tl.load(table.shape + 1)


@triton.jit
def row(table: Table, n: tl.tensor) -> tl.tensor:
    """Point to the row of chain `n`, in a table with a row for each chain, for each item, or one for all."""
    return table.data + (n % length(table)).to(tl.int64) * width(table)
