"""Which kernels start on a device. That they are installed says little: a driver or a compiler may be missing."""

import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import torch

from ..devices import is_gpu
from .dispatch import has_triton as has_triton


@cache
def has_numba_cuda(device: torch.device) -> bool:
    """Say whether numba-cuda's kernels run on a device."""
    is_nvidia = is_gpu(device) and not torch.version.hip
    return is_nvidia and find_spec("numba_cuda") is not None and _starts("numba-cuda", device, _try_numba_cuda)


def _starts(name: str, device: torch.device, attempt: Callable[[torch.device], None]) -> bool:
    try:
        attempt(device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # each compiler and driver has errors of its own
        warn_of_failure(name, device, error)
        return False
    return True


def warn_of_failure(name: str, device: torch.device, error: Exception) -> None:
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    warnings.warn(
        f"a kernel of {name} does not start on {device}, so other code takes its place: {cause}", stacklevel=1
    )


def _try_numba_cuda(device: torch.device) -> None:
    from .samplers.cuda import try_a_kernel

    try_a_kernel(device.index or 0)
