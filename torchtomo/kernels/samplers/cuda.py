"""The samplers' Numba kernels on an NVIDIA GPU, with a thread for each chain.

numba-cuda compiles the very functions that the CPU runs, so the chains make the same moves on both.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import cuda
from torch import Tensor

from .moves import Array, State, System, row, slicing

_THREADS = 32  # of a block: one warp, so that few chains still spread over many multiprocessors


@cache
def for_all_chains(advance: Callable[..., None], scratch_of: Callable[[Any, int], Any], is_stored: bool) -> Any:
    """Return the kernel in which each thread calls `advance` for one chain. The matrix `is_stored`, or computed."""
    # A launch cannot pass None, so the kernel puts that in itself.
    geometry_of = slicing((lambda system: None) if is_stored else (lambda system: system.geometry))

    def run(whole: System, state: State, rules: Any, scratch: Any, until: int, quota: int) -> None:
        n = cuda.grid(1)
        if n < len(state.key):
            system = System(
                whole.starts,
                row(whole.rays, n),
                row(whole.values, n),
                whole.longest,
                geometry_of(whole),
                whole.weights,
                whole.weighted,
                whole.norms,
                whole.candidates,
                whole.counts,
                whole.levels,
                whole.slices,
                whole.rows,
                whole.cols,
                whole.origin,
            )
            advance(system, state, rules, n, n + 1, until, quota, scratch_of(scratch, n))

    return cuda.jit(run)


class Launcher:
    """Moves chains on the GPU with this index. Their state is copied there and back, and all else is copied once."""

    def __init__(self, index: int) -> None:
        self._index = index
        self._copies: dict[int, tuple[Any, int | None, Array]] = {}
        self._scratches: dict[Any, Any] = {}

    def advance(
        self, kernel: Any, system: System, state: State, rules: Any, scratch: Any, until: int, quota: int
    ) -> None:
        """Take each chain forward as a CPU kernel would. `scratch` is that of one chain, and zero if that matters."""
        chains, earlier, self._copies = len(state.key), self._copies, {}
        with cuda.gpus[self._index], warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*Grid size")
            whole, rules = self._copy(system, earlier), self._copy(rules, earlier)
            if system.geometry is None:
                size = len(system.rays)
                whole = whole._replace(
                    rays=whole.rays.reshape(1, size), values=whole.values.reshape(1, size), geometry=0
                )
            else:  # each chain computes its columns into space of its own
                kinds = (part[:0].numpy().dtype for part in (system.rays, system.values))
                rays, values = (self._scratch(np.zeros(2 * system.longest, kind), chains, "column") for kind in kinds)
                whole = whole._replace(rays=rays, values=values)
            arrays = State._make(cuda.to_device(field.numpy()) for field in state)
            arguments = whole, arrays, rules, self._scratch(scratch, chains, kernel), until, quota
            kernel[math.ceil(chains / _THREADS), _THREADS](*arguments)
            # Nothing is written back before all has arrived, so a failure leaves the chains as they were.
            for field, array in zip(state, [array.copy_to_host() for array in arrays], strict=True):
                field.numpy()[...] = array

    def _copy(self, value: Any, earlier: dict[int, tuple[Any, int | None, Array]]) -> Any:
        """Return a record with its arrays on the GPU. Those that the last launch had, unchanged, are there already."""
        if isinstance(value, tuple):
            return type(value)(*(self._copy(part, earlier) for part in value))
        if not isinstance(value, Tensor | np.ndarray):
            return value
        version = value._version if isinstance(value, Tensor) and not value.is_inference() else None
        known = earlier.get(id(value))
        if known is None or known[1] != version:
            known = (
                value,
                version,
                cuda.to_device(np.ascontiguousarray(value.numpy() if isinstance(value, Tensor) else value)),
            )
        self._copies[id(value)] = known
        return known[2]

    def _scratch(self, one: Any, chains: int, *name: object) -> Any:
        if isinstance(one, tuple):
            return type(one)(*(self._scratch(part, chains, *name, place) for place, part in enumerate(one)))
        if (key := (name, one.shape, one.dtype)) not in self._scratches:
            self._scratches[key] = cuda.to_device(np.zeros((chains, *one.shape), one.dtype))
        return self._scratches[key]


def try_a_kernel(index: int) -> None:
    """Raise unless a kernel can be compiled for the GPU with this index, and gives the right result there."""

    def mark(flag: Array) -> None:
        flag[0] = 1

    with cuda.gpus[index], warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*Grid size")
        cuda.jit(mark)[1, 1](flag := cuda.to_device(np.zeros(1)))
        if not flag.copy_to_host()[0]:
            raise RuntimeError("it gives a wrong result.")
