"""The projector of images on a GPU, in Triton. Neither direction adds atomically, so each call gives the same bits."""

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from ... import warps
from ..models import COUNT
from ..rays import Product, Rays, empty_arranged
from . import gathers, ray_tables
from .arranging import innermost

_MOST_SLICES = 32  # in a program: a cache line of float32
_VECTOR = 4  # slices that a thread loads at once
_WARPS = 4  # of a forward program, which share the pixels between their rays in the cache
# With fewer readings than this, a thread for each would leave much of a large GPU idle, so several share a ray's steps.
_FEWEST_READINGS = 2**21
_SHARED_STEPS = 8


def prepare(rays: Rays, dtype: torch.dtype, device: torch.device) -> Product:
    """Return the product with the weights of `reference`."""
    (rows, cols), (n_views, n_bins), model = rays.grid.shape, rays.data_shape, rays.model
    # Whether a pixel counts is a jump, which must not move with the precision.
    working = torch.float64 if model == COUNT else warps.working_dtype(dtype, rows, cols, n_bins)
    table = ray_tables.walks(rays, working).to(device)
    shadows, cells = ray_tables.shadows(rays)
    shadows, cells = shadows.to(working).to(device), None if cells is None else cells.to(device)

    def product(x: Tensor, adjoint: bool) -> Tensor:
        n_slices, lanes, is_plain = len(x), warps.lane_count(), x.is_contiguous()
        shape = n_slices, *((rows, cols) if adjoint else (n_views, n_bins))
        result = x.new_empty(shape) if is_plain else empty_arranged(x, shape, 2)
        slices = min(next_power_of_2(n_slices), _MOST_SLICES)
        vector = min(slices, _VECTOR)
        stack = innermost(x[None], cdiv(n_slices, vector) * vector)
        index = warps.index_type(stack.numel(), stack.shape[-1] * result.numel() // n_slices, table.numel())
        arguments = stack, result, table, n_views, n_bins, rows, cols, n_slices
        options = {
            "MODEL": model,
            "PLAIN": is_plain,
            "INDEX": index,
            "VECTOR": vector,
            "SLICES": slices,
            **warps.UNFUSED,
        }
        if adjoint:
            # A compact patch of pixels casts a short shadow, so its threads read the same few bins.
            height, width = lanes // 8, 8
            programs = cdiv(rows, height) * cdiv(cols, width) * cdiv(n_slices, slices)
            n_cells = 0 if cells is None else len(cells)
            gathers.back_project[(programs,)](
                *arguments, shadows, cells, n_cells, **options, HEIGHT=height, WIDTH=width, num_warps=1
            )
        else:
            # Few slices fill no cache line. A warp then takes a patch of steps and bins, which is compact either way.
            steps = _SHARED_STEPS if slices < _MOST_SLICES // 4 or result.numel() < _FEWEST_READINGS else 1
            # With as many rays as threads, the compiler would pass every address through shared memory.
            bins = _WARPS * lanes * vector * (2 if slices > 2 * vector else 1) // slices // steps
            programs = cdiv(n_views * n_bins, bins) * cdiv(n_slices, slices)
            gathers.project[(programs,)](*arguments, **options, BINS=bins, STEPS=steps, num_warps=_WARPS)
        return result

    return product
