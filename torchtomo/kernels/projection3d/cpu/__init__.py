"""The projector of volumes on the CPU, in Numba. It takes the tensors of any device."""

import torch

from ...projection.cpu import as_product
from ...projection.rays import Product, Rays
from .. import reference
from .plan import Plan


def prepare(rays: Rays, dtype: torch.dtype, device: torch.device) -> Product:
    """Return the product with the weights of `reference`."""
    data_shape = (1, *rays.data_shape)[-4:]
    plan = Plan(rays.lines.numpy().copy(), rays.detector.numpy().copy(), rays.grid.shape, data_shape, rays.width)
    if rays.grid.is_cubic:
        return as_product(plan, None, dtype)
    # A row at a time, since the directions of all rays are six times the data.
    n_rows, n_views, n_bins = data_shape[1:]
    view, bin = torch.arange(n_views, device="cpu")[:, None], torch.arange(n_bins, device="cpu")
    directions = (reference.locate(rays.lines, row, view, bin)[1] for row in torch.arange(n_rows, device="cpu"))
    stretch = [reference.stretch(row, rays.grid).to(torch.promote_types(dtype, torch.float32)) for row in directions]
    return as_product(plan, torch.stack(stretch), dtype)
