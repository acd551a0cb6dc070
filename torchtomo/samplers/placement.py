"""Where a sampler's chains run."""

import torch

from ..arguments import check_choice
from ..devices import note_detour
from ..kernels.starting import has_numba_cuda, has_triton
from ..kernels.threads import thread_count

# A thread of a GPU waits for memory at every entry of a column. By estimate, so many of them match one core.
CHAINS_PER_CORE = 128


def choose_backend(asked: str | None, device: torch.device, chains: int, has_triton_form: bool) -> str:
    """Return the back end for so many chains, counted over all items, on data of this device.

    "numba" and "cuda" keep the chains on the CPU between their steps. "torch" and "triton" keep them with the data.
    """
    check_choice("backend", asked, (None, "torch", "numba", "cuda", *["triton"] * has_triton_form))
    if asked or device.type == "cpu":
        return asked or "numba"
    if chains < CHAINS_PER_CORE * thread_count():
        note_detour(device, "the sampler", "it has too few chains to gain from another device")
    elif has_numba_cuda(device):
        return "cuda"
    elif has_triton_form and has_triton(device):
        return "triton"
    else:
        note_detour(device, "the sampler", "it has no kernel there. For an NVIDIA GPU, install the extra 'cuda'")
    return "numba"
