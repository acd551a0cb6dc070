"""Counter-based random numbers as tensor operations, equal bit for bit to those of the kernels.

A number is a function of a chain's key and a counter, so no thread, batch or pause can change what a chain draws.
"""

import torch
from torch import Tensor

from ..kernels.samplers import moves
from ..kernels.samplers.moves import GOLDEN, MIX_1, MIX_2


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


def _shifted(z: Tensor, count: int) -> Tensor:
    # Torch has no unsigned shift.
    return (z >> count) & (2 ** (64 - count) - 1)


def bits(key: Tensor, counter: Tensor | int) -> Tensor:
    """Return number `counter` of each stream of 64 random bits (SplitMix64)."""
    z = key + (_signed(counter * GOLDEN) if isinstance(counter, int) else counter * _signed(GOLDEN))
    z = (z ^ _shifted(z, 30)) * _signed(MIX_1)
    z = (z ^ _shifted(z, 27)) * _signed(MIX_2)
    return z ^ _shifted(z, 31)


def high(z: Tensor) -> Tensor:
    """Return the upper half of `z` as a uniform number in (0, 1)."""
    return low(z >> 32)


def low(z: Tensor) -> Tensor:
    """Return the lower half of `z` as a uniform number in (0, 1)."""
    return ((z & 0xFFFFFFFF).double() + 0.5) * 2.0**-32


def chain_keys(seed: int, chains: int, replicas: int, device: torch.device) -> Tensor:
    """Return the keys of all streams, ``(replicas * chains,)``."""
    root = bits(torch.tensor(_signed(seed), device=device), 1)
    index = torch.arange(replicas, device=device)[:, None] * 2**32 + torch.arange(chains, device=device)
    return bits(root, index.flatten() + 1)


def starting_bits(key: Tensor, count: int) -> Tensor:
    """Return `count` random numbers for the start of one chain. They count down, and those of its moves count up."""
    if not key.is_cpu:
        return bits(key, -1 - torch.arange(count, device=key.device))
    numbers = key.new_empty(count)
    moves.starting_bits(int(key), numbers.numpy())
    return numbers
