"""The projector of images on the CPU, in Numba. It takes the tensors of any device."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .. import reference
from ..models import COUNT
from ..rays import Product, Rays
from . import general
from .plan import Plan


def prepare(rays: Rays, dtype: torch.dtype, device: torch.device) -> Product:
    """Return the product with the weights of `reference`."""
    # Whether a pixel counts is a jump, which must not move with the precision.
    working = torch.float64 if rays.model == COUNT else dtype
    return as_product(Plan(*_geometry(rays)), _stretch(rays), working)


def matrix(rays: Rays, dtype: torch.dtype) -> scipy.sparse.csr_array:
    """Return those weights, in float32 or float64."""
    weights = general.matrix(*_geometry(rays), dtype == torch.float64)
    if (stretch := _stretch(rays)) is not None:
        weights.data *= np.repeat(stretch.flatten().to(dtype).numpy(), np.diff(weights.indptr))
    return weights


def as_product(plan: Any, stretch: Tensor | None, dtype: torch.dtype) -> Product:
    """Return the product that a plan computes on arrays in this precision, with each ray's weights times a factor."""
    working: Any = np.float64 if dtype == torch.float64 else np.float32
    factors = None if stretch is None else stretch.numpy().astype(working, copy=False)

    def product(x: Tensor, adjoint: bool) -> Tensor:
        array: np.ndarray = np.ascontiguousarray((x.float() if x.itemsize < 4 else x).numpy(force=True), working)
        if adjoint:
            result = plan.adjoint(array if factors is None else array * factors)
        else:
            result = plan.forward(array)
            if factors is not None:
                result *= factors
        made = torch.from_numpy(result)
        return made if x.is_cpu and made.dtype == x.dtype else made.to(x.dtype).to(x.device)

    return product


def _geometry(rays: Rays) -> tuple[np.ndarray, np.ndarray, tuple[int, int], float, int]:
    rows, cols = rays.grid.shape
    return rays.lines.numpy().copy(), rays.detector.numpy().copy(), (rows, cols), rays.width, rays.model


def _stretch(rays: Rays) -> Tensor | None:
    if rays.grid.is_cubic or rays.model == COUNT:
        return None
    return reference.stretch(reference.central_lines(rays.lines, rays.detector), rays.grid)
