"""One torch operator for the projection of images, and the back ends behind it."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..devices import has_sparse, is_gpu, note_detour
from ..geometry import Grid
from ..kernels.projection import cpu, models
from ..kernels.projection.plan import Plan
from ..kernels.starting import has_triton, warn_of_failure
from . import sparse, weights
from .autograd import linear_op

_HAS_TRITON = find_spec("triton") is not None

# A torch operator takes only tensors and numbers, so what is derived from a projector's rays is kept here, for as long
# as the projector keeps its pencil. Pickles and copies of the projector stay small. No runner may refer to the pencil.
_runners = WeakTensorKeyDictionary()


def build_matrix(
    pencil: Tensor, coordinates: Tensor, grid: Grid, model: int, backend: str, dtype: torch.dtype, device: torch.device
) -> scipy.sparse.csr_array:
    """Return the matrix on the CPU, in float32 at least, after checking that it fits there and on the device."""
    dtype, square = torch.promote_types(dtype, torch.float32), as_cubes(grid)
    sparse.require_memory(weights.estimate_count(pencil, coordinates, square, model), dtype, device)
    if backend == "torch":
        matrix = weights.matrix(pencil, coordinates, square, model, dtype)
    else:
        is_double = dtype == torch.float64
        matrix = cpu.matrix(pencil.numpy(), coordinates.numpy(), _plane(grid), square.pixel_size, model, is_double)
    return stretch_rows(matrix, weights.stretch(pencil, coordinates, grid)) if _is_stretched(grid, model) else matrix


Runner = Callable[[Tensor, bool], Tensor]
"""Applies a projector, or with ``True`` its adjoint, to a stack that is not empty."""


def as_cubes(grid: Grid) -> Grid:
    """Return the grid as the kernels see it: about the origin, with every side of a pixel equal to its width."""
    return Grid(grid.shape, grid.spacing[-1])


def stretched(runner: Runner, stretch: Tensor) -> Runner:
    """Return the runner with each ray's weights multiplied by a factor."""
    factors = stretch.flatten()

    def run(x: Tensor, adjoint: bool) -> Tensor:
        if adjoint:
            return runner((x.reshape(-1, len(factors)) * factors).reshape(x.shape), True)
        return runner(x, False).reshape(-1, len(factors)).mul_(factors)

    return run


def stretch_rows(matrix: scipy.sparse.csr_array, stretch: Tensor) -> scipy.sparse.csr_array:
    """Multiply each ray's weights by a factor, in place."""
    matrix.data *= np.repeat(stretch.flatten().numpy().astype(matrix.dtype), np.diff(matrix.indptr))
    return matrix


def multiply_by(matrix: scipy.sparse.csr_array, device: torch.device) -> Runner:
    """Return the runner of a stored matrix."""
    parts = sparse.to_parts(matrix, device=device), sparse.to_parts(matrix.T, device=device)
    return lambda x, adjoint: sparse.multiply(parts[adjoint], x.flatten(1))


def note_numba(device: torch.device, chosen: str, asked: str | None) -> None:
    if chosen == "numba" and not asked and device.type != "cpu":
        note_detour(device, "the projector", "that has neither a kernel for it nor room for its matrix")


def check_triton(device: torch.device) -> None:
    if not _HAS_TRITON:
        raise ValueError("the triton back end needs the triton package, which is not installed. Leave backend unset.")
    from ..kernels.projection import gpu

    if not (is_gpu(device) or gpu.interpreted()):
        raise ValueError(f"the triton back end needs GPU tensors, but the input is on {device}. Leave backend unset.")


def _with_matrix(like: Tensor, pencil: Tensor, coordinates: Tensor, grid: Grid, model: int) -> Runner:
    return multiply_by(build_matrix(pencil, coordinates, grid, model, "torch", like.dtype, like.device), like.device)


def _with_numba(like: Tensor, pencil: Tensor, coordinates: Tensor, grid: Grid, model: int) -> Runner:
    plan = Plan(pencil.numpy().copy(), coordinates.numpy().copy(), _plane(grid), grid.pixel_size, model)

    def run(x: Tensor, adjoint: bool) -> Tensor:
        kernel, array = plan.adjoint if adjoint else plan.forward, np.ascontiguousarray(x.numpy(force=True))
        if model == models.COUNT:
            # Whether a pixel counts is a jump, which must not move with the precision.
            return torch.from_numpy(kernel(array.astype(np.float64))).to(x.dtype).to(x.device)
        return torch.from_numpy(kernel(array)).to(x.device)

    return run


def _with_triton(like: Tensor, pencil: Tensor, coordinates: Tensor, grid: Grid, model: int) -> Runner:
    check_triton(like.device)
    from ..kernels.projection import gpu

    pencil, coordinates = (rays.to(like.device, copy=True).contiguous() for rays in (pencil, coordinates))
    geometry = pencil, coordinates, _plane(grid), grid.pixel_size, model
    return lambda x, adjoint: gpu.project(x.resolve_neg().contiguous(), adjoint, *geometry)


def _is_stretched(grid: Grid, model: int) -> bool:
    return not grid.is_cubic and model != models.COUNT


def _plane(grid: Grid) -> tuple[int, int]:
    rows, cols = grid.shape
    return rows, cols


def default_backends(device: torch.device, model: int, may_store: bool = True) -> list[str]:
    """Return the back ends that a device's tensors get unless another is asked for, each in case the last fails."""
    if device.type == "cpu":
        return ["numba"]
    # Triton's adjoint sums in an order that changes from call to call.
    suits_triton = model in models.TRITON and not torch.are_deterministic_algorithms_enabled()
    return (
        ["triton"] * (suits_triton and has_triton(device)) + ["torch"] * (may_store and has_sparse(device)) + ["numba"]
    )


def run_with_first(
    names: list[str], make: Callable[[str], Runner], known: dict[Any, Runner], key: Any, x: Tensor, adjoint: bool
) -> Tensor:
    """Apply the first of these back ends that can be made and started. `known` remembers which that is."""
    if (key := (*names, key)) in known:
        return known[key](x, adjoint)
    for name in names:
        try:
            result = (runner := make(name))(x, adjoint)
        except Exception as error:
            is_too_large = name == "torch" and isinstance(error, MemoryError | torch.OutOfMemoryError)
            is_broken = name == "triton" and not isinstance(error, torch.OutOfMemoryError)
            if name == names[-1] or not (is_too_large or is_broken):
                raise
            if is_broken:
                warn_of_failure("Triton", x.device, error)
        else:
            break
    known[key] = runner
    return result


def _shape(
    x: Tensor, adjoint: bool, pencil: Tensor, coordinates: Tensor, rows: int, cols: int, *_: Any
) -> tuple[int, ...]:
    return *x.shape[:-2], *((rows, cols) if adjoint else (pencil.shape[0], coordinates.shape[0]))


def _kernel(
    x: Tensor,
    adjoint: bool,
    pencil: Tensor,
    coordinates: Tensor,
    rows: int,
    cols: int,
    height: float,
    width: float,
    model: int,
    backend: str | None,
) -> Tensor:
    shape = _shape(x, adjoint, pencil, coordinates, rows, cols)
    if x.numel() == 0:
        return x.new_zeros(shape)

    def make(name: str) -> Runner:
        note_numba(x.device, name, backend)
        grid = Grid((rows, cols), (height, width))
        runner = BACKENDS[name](x, pencil, coordinates, as_cubes(grid), model)
        if not _is_stretched(grid, model):
            return runner
        return stretched(runner, weights.stretch(pencil, coordinates, grid).to(x.dtype).to(x.device))

    names, known = [backend] if backend else default_backends(x.device, model), _runners.setdefault(pencil, {})
    key, stack = (model, x.dtype, x.device), x.reshape(-1, *x.shape[-2:])
    return run_with_first(names, make, known, key, stack, adjoint).reshape(shape)


BACKENDS = {"torch": _with_matrix, "numba": _with_numba, "triton": _with_triton}

project = linear_op(
    "project",
    "Tensor pencil, Tensor coordinates, int rows, int cols, float height, float width, int model, str? backend",
    _kernel,
    _shape,
)
