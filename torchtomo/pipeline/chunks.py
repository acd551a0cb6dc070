"""Cut a result into chunks that fit a memory budget."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real

import psutil
import torch

from ..devices import free_memory
from .stores import bytes_of

DEFAULT_BUDGET = 2 * 10**9

Memory = int | float | str | None

_USABLE = 0.8  # of a GPU's free memory, since its allocator leaves gaps
_PREFIXES = ("", "k", "m", "g", "t")


def parse_bytes(memory: int | float | str) -> int:
    """Return the bytes in a number, or in a text such as "500MB", "1.5 GiB" or "8G"."""
    # Dask has such a parser, but it is optional, and another dependency would be longer to vet than this pattern.
    if isinstance(memory, str):
        if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?))?b?", memory.strip().lower()):
            size = float(match[1]) * (1024 if match[3] else 1000) ** _PREFIXES.index(match[2] or "")
        else:
            size = math.nan
    else:
        size = memory if isinstance(memory, Real) else math.nan
    if not 1 <= size < math.inf:
        raise ValueError(f"memory= (--memory) must be a size such as '500MB' or '8GB', but it is {memory!r}.")
    return round(size)


def format_bytes(size: float) -> str:
    """Return a size for people, rounded up so that it can be passed back as a budget."""
    power = min(int(math.log10(max(size, 1))) // 3, len(_PREFIXES) - 1)
    return f"{math.ceil(10 * size / 1000**power) / 10:g}{_PREFIXES[power].upper()}B"


def slices_that_fit(memory: Memory, bytes_per_slice: int, *, least: int) -> int:
    """Return how many slices may be in memory together, which are no fewer than the `least` that will do."""
    what = "one slice needs" if least == 1 else f"{least} coupled slices need"
    return budget_for(memory, least * bytes_per_slice, what) // bytes_per_slice


def budget_for(memory: Memory, needed: int, what: str) -> int:
    """Return the budget in bytes, or refuse one that is less than `needed`. The default grows to hold that."""
    budget = max(DEFAULT_BUDGET, needed) if memory is None else parse_bytes(memory)
    if needed > psutil.virtual_memory().total:
        raise ValueError(
            f"{what} about {format_bytes(needed)} of memory, more than this machine has. "
            "Use a smaller grid, fewer chains, or binning."
        )
    if needed > budget:
        raise ValueError(
            f"{what} about {format_bytes(needed)} of memory, but the budget is {format_bytes(budget)}. "
            "Raise memory= (--memory), or use a smaller grid."
        )
    return budget


def budget_on(device: torch.device, memory: Memory) -> Memory:
    """Return the budget for chunks on a device. A GPU's is most of what it has free, unless less is asked for."""
    if (free := free_memory(device)) is None:
        return memory
    asked = psutil.virtual_memory().available // 2 if memory is None else parse_bytes(memory)
    return max(min(asked, int(_USABLE * free)), 1)


def check_result_fits(shape: Sequence[int], arrays: Iterable[str]) -> None:
    """Refuse a result that is to be held in memory and cannot be."""
    if (needed := bytes_of(shape, arrays)) > psutil.virtual_memory().total:
        raise ValueError(
            f"the result takes {format_bytes(needed)}, more than this machine's memory. Write it with output=."
        )


def missing_chunks(n_slices: int, size: int, finished: Iterable[range] = ()) -> list[range]:
    """Cover the slices that no finished chunk holds with chunks of at most `size`."""
    return [gap[first : first + size] for gap in gaps(n_slices, finished) for first in range(0, len(gap), size)]


def gaps(n_slices: int, finished: Iterable[range]) -> list[range]:
    """Return the runs of slices that no finished chunk holds."""
    runs, start = [], 0
    for done in [*sorted(finished, key=lambda chunk: chunk.start), range(n_slices, n_slices)]:
        runs.append(range(start, done.start))
        start = max(start, done.stop)
    return [run for run in runs if run]
