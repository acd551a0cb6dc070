"""One torch operator for the projection of images and volumes, and the back ends behind it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import scipy.sparse
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..devices import has_sparse
from ..geometry import Grid
from ..kernels import dispatch
from ..kernels.projection.rays import Product, Rays, arranged, empty_arranged
from . import sparse
from .autograd import linear_op

_NAME = "the projector"
_STEPS_AT_ONCE = 2**16  # whose weights the definition holds in float64 while it builds a matrix
_SAMPLED_RAYS = {2: 64, 3: 256}  # from which the size of a matrix is estimated, by the number of dimensions

# A torch operator takes only tensors and numbers, so what is derived from a projector's rays is kept here, for as long
# as the projector keeps them. Pickles and copies of the projector stay small.
_products = WeakTensorKeyDictionary()


def build_matrix(rays: Rays, backend: str | None, dtype: torch.dtype, device: torch.device) -> scipy.sparse.csr_array:
    """Return the matrix on the CPU, in float32 at least, after checking that it fits there and on the device."""
    dtype, weights = torch.promote_types(dtype, torch.float32), _kernels(rays, "reference").weights
    n_rays, n_pixels = math.prod(rays.data_shape), math.prod(rays.grid.shape)
    sample = torch.randint(
        n_rays, (_SAMPLED_RAYS[rays.grid.ndim],), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    at_once = max(1, _STEPS_AT_ONCE // max(rays.grid.shape))
    count = sum(len(weights(chosen, rays)[0]) for chosen in sample.split(at_once))
    sparse.require_memory(count * n_rays / len(sample), dtype, device)
    if rays.grid.ndim == 2 and backend != "torch":
        return _kernels(rays, "cpu").matrix(rays, dtype)
    pieces, index = [], torch.int32 if n_pixels < 2**31 else torch.int64
    for chosen in torch.arange(n_rays, device="cpu").split(at_once):
        ray, pixel, weight = weights(chosen, rays)
        entries = weight.to(dtype).numpy(), (ray.to(index).numpy(), pixel.to(index).numpy())
        pieces.append(scipy.sparse.csr_array(entries, (len(chosen), n_pixels)))
    return scipy.sparse.vstack(pieces, format="csr")


def _kernels(rays: Rays, name: str) -> Any:
    """Return a back end's module. Numba and Triton are slow to import, and most processes need only one of them."""
    return import_module(f"..kernels.{'projection' if rays.grid.ndim == 2 else 'projection3d'}.{name}", __package__)


def _stored(rays: Rays, dtype: torch.dtype, device: torch.device) -> Product:
    matrix, working = build_matrix(rays, "torch", dtype, device), torch.promote_types(dtype, torch.float32)
    parts = sparse.to_parts(matrix, device=device), sparse.to_parts(matrix.T, device=device)
    return lambda x, adjoint: sparse.multiply(parts[adjoint], x.flatten(1).to(working)).to(dtype)


def _prepare(rays: Rays, backend: str | None, dtype: torch.dtype, device: torch.device) -> Product:
    """Return the product of a back end. None is whatever serves the device best without Triton."""
    if backend == "torch":
        return _stored(rays, dtype, device)
    if backend is None and device.type != "cpu":
        if rays.grid.ndim == 2 and has_sparse(device):  # a volume's matrix seldom fits
            with suppress(MemoryError, torch.OutOfMemoryError):
                return _stored(rays, dtype, device)
        dispatch.note_detour(device, _NAME, "that has neither a kernel for it nor room for its matrix")
    return _kernels(rays, "gpu" if backend == "triton" else "cpu").prepare(rays, dtype, device)


def _shapes(
    x: Tensor, adjoint: bool, image_shape: Sequence[int], data_shape: Sequence[int]
) -> tuple[Sequence[int], tuple[int, ...]]:
    """Return the shape of one item of the input, and that of the whole result."""
    given, made = (data_shape, image_shape) if adjoint else (image_shape, data_shape)
    return given, (*x.shape[: -len(given)], *made)


def _empty(x: Tensor, adjoint: bool, lines: Tensor, detector: Tensor, *settings: Any) -> Tensor:
    image_shape, data_shape, *_, is_arranged = settings
    _, shape = _shapes(x, adjoint, image_shape, data_shape)
    return empty_arranged(x, shape, len(image_shape)) if is_arranged else x.new_empty(shape)


def _kernel(x: Tensor, adjoint: bool, lines: Tensor, detector: Tensor, *settings: Any) -> Tensor:
    if x.numel() == 0:
        return _empty(x, adjoint, lines, detector, *settings)
    image_shape, data_shape, spacing, model, backend, is_arranged = settings
    item, shape = _shapes(x, adjoint, image_shape, data_shape)
    stack = (arranged(x, len(image_shape)) if is_arranged else x.contiguous()).resolve_neg().view(-1, *item)
    device, known = x.device, _products.setdefault(lines, {})

    def using(name: str | None) -> Tensor:
        if (key := (name, model, len(data_shape), x.dtype, device)) not in known:
            rays = Rays(lines, detector, Grid(tuple(image_shape), tuple(spacing)), tuple(data_shape), model)
            known[key] = _prepare(rays, name, x.dtype, device)
        result = known[key](stack, adjoint).reshape(*shape)
        return arranged(result, len(image_shape)) if is_arranged else result.contiguous()

    if backend == "triton":
        dispatch.require_triton(device)
    elif backend or x.is_cpu or not dispatch.has_triton(device):
        return using(backend)
    return dispatch.attempt(_NAME, device, lambda: using("triton"), None if backend else lambda: using(None))


project = linear_op(
    "project",
    "Tensor lines, Tensor detector, int[] image_shape, int[] data_shape, float[] spacing, int model, str? backend, "
    "bool is_arranged",
    _kernel,
    _empty,
)
