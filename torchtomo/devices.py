"""What a device can do, and how work moves to the CPU where it cannot."""

import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")
GPU_TYPE = "cuda"  # torch's name for AMD's GPUs too


def is_gpu(device: torch.device) -> bool:
    """Say whether a device is of the kind that our GPU kernels are written for."""
    return device.type == GPU_TYPE


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return False
    return True


@cache
def has_sparse(device: torch.device) -> bool:
    """Say whether a device can multiply by a CSR tensor."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            places, one = torch.arange(2, device=device), torch.ones(1, device=device)
            torch.sparse_csr_tensor(places, places[:1], one, (1, 1), device=device, check_invariants=False) @ one
    except (RuntimeError, TypeError):
        return False
    return True


def widened(x: Tensor) -> Tensor:
    """Return a tensor in float64, or in float32 on a device that has nothing wider."""
    return x.double() if has_float64(x.device) else x.float()


def uploaded(x: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return a tensor on a device, without waiting for the work that is queued there."""
    x = x.to(dtype or x.dtype)
    return x.to(device, non_blocking=x.is_cpu and is_gpu(device))


def moved(value: Any, device: torch.device) -> Any:
    """Return a tensor on a device, and anything else as it is."""
    return value.to(device) if isinstance(value, Tensor) else value


def free_memory(device: torch.device) -> int | None:
    """Return the bytes that a GPU has left, with what torch holds in reserve. Other devices share the CPU's."""
    if not is_gpu(device):
        return None
    module = torch.get_device_module(device)
    return int(module.mem_get_info(device)[0] + module.memory_reserved(device) - module.memory_allocated(device))
