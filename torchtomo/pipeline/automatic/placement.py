"""Where the stages of the automatic method run."""

import torch

from ...devices import CPU, note_detour
from ...kernels.starting import has_triton
from ...operators import Projector


def searching_device(device: torch.device) -> torch.device:
    """Return the device for the search of data on this one. Without fused kernels it would only wait for launches."""
    if device.type == "cpu" or (has_triton(device) and not torch.are_deterministic_algorithms_enabled()):
        return device
    note_detour(device, "the automatic method", "it has no kernels there, or none that are deterministic")
    return CPU


def estimating_device(A: Projector, device: torch.device) -> torch.device:
    """Return the device for the estimates and the last checks.

    Those of slices are many small steps with a decision after every tenth, which a CPU takes faster than it could
    hand them to a GPU.
    """
    return searching_device(device) if isinstance(A, Projector) and A.grid.ndim == 3 else CPU
