"""Move a whole solver to the CPU where `dispatch` sends its work there, so that no iteration waits for a copy."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..devices import CPU, has_sparse, moved
from ..kernels.dispatch import choose
from ..operators import LinearOperator, Projector

Solver = TypeVar("Solver", bound=Callable[..., Tensor])


def beside_its_projector(solver: Solver) -> Solver:
    """Run a solver on the CPU if its projector would, or if ``backend="numba"`` asks for that."""

    def backend(A: LinearOperator, b: Tensor, asked: str | None) -> str | None:
        is_settled = not isinstance(A, Projector) or A.backend or (A.grid.ndim == 2 and has_sparse(b.device))
        return asked if is_settled else choose(solver.__name__, b.device, asked)

    return placed(solver, backend)


def placed(solver: Solver, backend: Callable[[LinearOperator, Tensor, str | None], str | None]) -> Solver:
    """Run a solver on the CPU if `backend`, given what the user asked for, says "numba"."""

    @wraps(solver)
    def run(A: LinearOperator, b: Tensor, *arguments: Any, **options: Any) -> Tensor:
        may_move = isinstance(b, Tensor) and isinstance(A, LinearOperator) and not torch.compiler.is_compiling()
        if not may_move or b.is_cpu or backend(A, b, options.get("backend")) != "numba":
            return solver(A, b, *arguments, **options)
        hosted = {name: moved(value, CPU) for name, value in options.items()}
        return solver(A, b.cpu(), *arguments, **hosted).to(b.device)

    return cast(Solver, run)
