"""The keys of the chains' random streams, and the numbers from which chains start."""

import torch
from torch import Tensor

from ..kernels.samplers.moves import cpu
from ..kernels.samplers.moves.reference import bits, signed

# Random numbers that are drawn and used together: what a CPU's cache holds, and enough to keep a GPU busy.
_AT_ONCE_ON_THE_CPU, _AT_ONCE_ELSEWHERE = 2**16, 2**23


def chain_keys(seed: int, chains: int, replicas: int, device: torch.device) -> Tensor:
    """Return the keys of all streams, ``(replicas * chains,)``."""
    root = bits(torch.tensor(signed(seed), device=device), 1)
    index = torch.arange(replicas, device=device)[:, None] * 2**32 + torch.arange(chains, device=device)
    return bits(root, index.flatten() + 1)


def starting_bits(keys: Tensor, count: int) -> Tensor:
    """Return `count` random numbers for the start of each chain. They count down, and those of its moves count up."""
    if not keys.is_cpu:
        return bits(keys[:, None], -1 - torch.arange(count, device=keys.device))
    numbers = keys.new_empty(len(keys), count)
    cpu.starting_bits(keys.contiguous().numpy(), numbers.numpy())
    return numbers


def started_together(device: torch.device, count: int) -> int:
    """Return how many chains to start at a time, if each needs `count` random numbers."""
    return max(1, (_AT_ONCE_ON_THE_CPU if device.type == "cpu" else _AT_ONCE_ELSEWHERE) // count)
