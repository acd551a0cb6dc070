"""One torch operator for projection, and the back ends behind it."""

from collections.abc import Callable
from typing import Any

import scipy.sparse
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..geometry import Grid
from ..kernels.projection import cpu, models
from . import sparse, weights
from .autograd import linear_op

BACKENDS = ("torch", "numba", "triton")

# A torch operator takes only tensors and numbers, so what is derived from a projector's rays is kept here, for as long
# as the projector keeps its pencil. Pickles and copies of the projector stay small.
_derived = WeakTensorKeyDictionary()


def derived(pencil: Tensor, key: tuple[Any, ...], build: Callable[[], Any]) -> Any:
    """Return ``build()``, computed once for this pencil and key."""
    store = _derived.setdefault(pencil, {})
    if key not in store:
        store[key] = build()
    return store[key]


def build_matrix(
    pencil: Tensor, coordinates: Tensor, grid: Grid, model: int, backend: str, dtype: torch.dtype, device: torch.device
) -> scipy.sparse.csr_array:
    """Return the matrix on the CPU, in float32 at least, after checking that it fits there and on the device."""
    dtype = torch.promote_types(dtype, torch.float32)
    sparse.require_room(weights.estimate_count(pencil, coordinates, grid, model), dtype, device)
    if backend == "torch":
        return weights.matrix(pencil, coordinates, grid, model, dtype)
    return cpu.matrix(pencil.numpy(), coordinates.numpy(), grid.shape, grid.pixel_size, model, dtype == torch.float64)


def _with_matrix(x: Tensor, adjoint: bool, pencil: Tensor, coordinates: Tensor, grid: Grid, model: int) -> Tensor:
    def build() -> tuple[sparse.Parts, sparse.Parts]:
        matrix = build_matrix(pencil, coordinates, grid, model, "torch", x.dtype, x.device)
        return sparse.to_parts(matrix, device=x.device), sparse.to_parts(matrix.T, device=x.device)

    return sparse.multiply(derived(pencil, ("matrix", model, x.dtype, x.device), build)[adjoint], x.flatten(1))


def _with_numba(x: Tensor, adjoint: bool, pencil: Tensor, coordinates: Tensor, grid: Grid, model: int) -> Tensor:
    if x.device.type != "cpu":
        raise ValueError(f"the numba back end needs CPU tensors, but the input is on {x.device}. Leave backend unset.")
    # Whether a pixel counts is a jump, which must not move with the precision.
    array = (x.double() if model == models.COUNT else x).detach().resolve_neg().contiguous().numpy()
    kernel = cpu.adjoint if adjoint else cpu.forward
    return torch.from_numpy(kernel(array, pencil.numpy(), coordinates.numpy(), grid.shape, grid.pixel_size, model)).to(
        x.dtype
    )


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
    pixel_size: float,
    model: int,
    backend: str | None,
) -> Tensor:
    run = _RUNNERS[backend or ("numba" if x.device.type == "cpu" else "torch")]
    result = run(x.reshape(-1, *x.shape[-2:]), adjoint, pencil, coordinates, Grid((rows, cols), pixel_size), model)
    return result.reshape(_shape(x, adjoint, pencil, coordinates, rows, cols))


_RUNNERS = {"torch": _with_matrix, "numba": _with_numba}

project = linear_op(
    "project",
    "Tensor pencil, Tensor coordinates, int rows, int cols, float pixel_size, int model, str? backend",
    _kernel,
    _shape,
)
