"""The step in Triton, with a thread for each pixel."""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..elementwise import PIXELS
from ..warps import index_type
from .reference import StepSizes, as_volumes


@triton.jit
def _at(volume: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor, slices: int, rows: int, cols: int) -> tl.tensor:
    """Read a volume whose borders are repeated."""
    z = tl.minimum(tl.maximum(z, 0), slices - 1)
    y = tl.minimum(tl.maximum(y, 0), rows - 1)
    return tl.load(volume + (z * rows + y) * cols + tl.minimum(tl.maximum(x, 0), cols - 1))


@triton.jit
def _flux(
    volume: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor, slices: int, rows: int, cols: int, softness: float
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the gradient over its softened length. Repeated borders make its part across them zero."""
    here = _at(volume, z, y, x, slices, rows, cols)
    deeper = _at(volume, z + 1, y, x, slices, rows, cols) - here
    down = _at(volume, z, y + 1, x, slices, rows, cols) - here
    right = _at(volume, z, y, x + 1, slices, rows, cols) - here
    scale = 1 / tl.sqrt(deeper * deeper + down * down + right * right + softness * softness)
    return deeper * scale, down * scale, right * scale


@triton.jit
def _tap(offset: int) -> tl.tensor:
    """Return the weights 1, 4, 6, 4, 1 over 16, for the offsets -2 to 2."""
    return tl.where(offset == 0, 0.375, tl.where(offset * offset == 1, 0.25, 0.0625))


@triton.jit
def advance_pixels(
    images: tl.tensor,
    aheads: tl.tensor,
    gradients: tl.tensor,
    forces: tl.tensor,
    supports: tl.tensor,
    levels: tl.tensor,
    n_levels: int,
    n_forces: int,
    n_supports: int,
    slices: int,
    rows: int,
    cols: int,
    by_misfit: float,
    by_force: float,
    by_variation: float,
    softness: float,
    by_mixing: float,
    momentum: float,
    DEPTH: tl.constexpr,
    INDEX: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """Write the next images over `images`, and the next look-ahead over `gradients`.

    Forces and supports repeat after so many volumes, and there may be none. The blur reaches `DEPTH` slices. `INDEX` is
    the type that counts the pixels of one volume.
    """
    size = tl.cast(slices, INDEX) * rows * cols
    program, blocks = tl.program_id(0).to(tl.int64), (size + PIXELS - 1) // PIXELS
    number, place = program // blocks, (program % blocks).to(INDEX) * PIXELS + tl.arange(0, PIXELS)
    live = place < size
    place = tl.where(live, place, 0)
    z, y, x, ahead, own = (
        place // cols // rows,
        place // cols % rows,
        place % cols,
        aheads + number * size,
        number * size + place,
    )

    deeper, down, right = _flux(ahead, z, y, x, slices, rows, cols, softness)
    divergence = deeper + down + right
    if DEPTH > 0:
        divergence -= _flux(ahead, z - 1, y, x, slices, rows, cols, softness)[0]
    divergence -= _flux(ahead, z, y - 1, x, slices, rows, cols, softness)[1]
    divergence -= _flux(ahead, z, y, x - 1, slices, rows, cols, softness)[2]
    moved = tl.load(aheads + own) - by_misfit * tl.load(gradients + own, live, 0.0) + by_variation * divergence
    if n_forces > 0:
        moved -= by_force * tl.load(forces + number % n_forces * size + place)

    filled, label = tl.zeros([PIXELS], tl.float32), 1
    while label < n_levels:
        low = tl.load(levels + label - 1)
        contrast, around = tl.load(levels + label) - low, tl.zeros([PIXELS], tl.float32)
        for tap in range((2 * DEPTH + 1) * 25):
            k, j, i = tap // 25 - DEPTH, tap // 5 % 5 - 2, tap % 5 - 2
            layer = (_at(ahead, z + k, y + j, x + i, slices, rows, cols) - low) / contrast
            weight = _tap(j) * _tap(i) * (_tap(k) if DEPTH > 0 else 1.0)
            around += weight * tl.minimum(tl.maximum(layer, 0.0), 1.0)
        filled += tl.minimum(tl.maximum(moved + by_mixing * (2 * around - 1) - low, 0.0), contrast)
        label += 1
    if n_supports > 0:
        filled *= tl.load(supports + number % n_supports * size + place)
    new, old = tl.load(levels) + filled, tl.load(images + own, live, 0.0)
    tl.store(images + own, new, live)
    tl.store(gradients + own, new + momentum * (new - old), live)


def advance(
    x: Tensor,
    ahead: Tensor,
    misfit_gradient: Tensor,
    force: Tensor | None,
    support: Tensor | None,
    levels: Tensor,
    dims: int,
    sizes: StepSizes,
) -> tuple[Tensor, Tensor]:
    x, out = x.contiguous(), misfit_gradient.contiguous()
    volumes = as_volumes(dims, x, ahead, out, force, support)
    counts = [0 if part is None else len(part) for part in volumes[3:]]
    shape = (1, *x.shape[-dims:])[-3:]
    size = math.prod(shape)
    advance_pixels[x.numel() // size * triton.cdiv(size, PIXELS),](
        *(x if part is None else part for part in volumes),
        *(levels, len(levels), *counts, *shape, *map(float, sizes)),
        DEPTH=2 * (shape[0] > 1),
        INDEX=index_type(size),
        PIXELS=PIXELS,
    )
    return x, out
