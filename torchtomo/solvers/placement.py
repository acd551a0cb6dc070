"""Move a whole solver to the CPU where its device would be slower, so that no iteration waits for a copy."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..devices import CPU, has_sparse, moved, note_detour
from ..kernels.starting import has_triton
from ..kernels.threads import thread_count
from ..operators import LinearOperator, Projector

Solver = TypeVar("Solver", bound=Callable[..., Tensor])

# A GPU waits for memory at every ray. By estimate, so many slices at once make up for that against one core.
SLICES_PER_CORE = 16


def beside_its_projector(solver: Solver) -> Solver:
    """Run a solver on the CPU if its projector would, or if ``backend="numba"`` asks for that."""
    return _placed(solver, _against_a_device)


def ray_by_ray(solver: Solver) -> Solver:
    """Run a solver on the CPU unless the device has a kernel for the sweep and slices to fill it."""
    return _placed(solver, _against_a_sweep)


def _against_a_device(A: LinearOperator, b: Tensor) -> str | None:
    if not isinstance(A, Projector) or A.backend:
        return None
    stays = has_triton(b.device) or (A.grid.ndim == 2 and has_sparse(b.device))
    return None if stays else "its projector has no kernel there"


def _against_a_sweep(A: LinearOperator, b: Tensor) -> str | None:
    if not has_triton(b.device) or (torch.is_grad_enabled() and b.requires_grad):
        return "it goes ray by ray and has no kernel for that there"
    if isinstance(A, Projector) and A.grid.ndim == 3:
        return "a volume's matrix would seldom fit there"
    if b.numel() < SLICES_PER_CORE * thread_count() * math.prod(A.data_shape):
        return "it goes ray by ray and has too few slices to gain from a GPU"
    return None


def _placed(solver: Solver, objection: Callable[[LinearOperator, Tensor], str | None]) -> Solver:
    @wraps(solver)
    def run(A: LinearOperator, b: Tensor, *arguments: Any, **options: Any) -> Tensor:
        if not isinstance(b, Tensor) or b.is_cpu or not isinstance(A, LinearOperator):
            return solver(A, b, *arguments, **options)
        if options.get("backend") is None and (cause := objection(A, b)):
            note_detour(b.device, solver.__name__, cause)
        elif options.get("backend") != "numba":
            return solver(A, b, *arguments, **options)
        hosted = {name: moved(value, CPU) for name, value in options.items()}
        return solver(A, b.cpu(), *arguments, **hosted).to(b.device)

    return cast(Solver, run)
