"""ART's and MART's sweeps in Triton. A program is one slice, with its threads spread over the pixels of a ray."""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...devices import uploaded
from .reference import MOST_DOUBLINGS, Limits
from .rows import Rows

_LEAST_RATIO, _MOST_RATIO = tl.constexpr(2**-MOST_DOUBLINGS), tl.constexpr(2**MOST_DOUBLINGS)


@triton.jit
def sweep_rays(
    images: tl.tensor,
    masks: tl.tensor,
    floors: tl.tensor,
    ceilings: tl.tensor,
    starts: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    rays: tl.tensor,
    relaxations: tl.tensor,
    limits: tl.tensor,
    n_turns: tl.int64,
    n_rays: tl.int64,
    n_pixels: tl.int64,
    MULTIPLY: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    """Correct an image along each of `rays` in turn."""
    n = tl.program_id(0).to(tl.int64)
    image, mask = images + n * n_pixels, masks + n * n_pixels
    low, high, least = tl.load(limits), tl.load(limits + 1), tl.load(limits + 2)
    turn = tl.full([], 0, tl.int64)
    while turn < n_turns:
        ray, relaxation = tl.load(rays + turn), tl.load(relaxations + turn)
        entry = tl.load(starts + ray).to(tl.int64) + tl.arange(0, ENTRIES)
        live = entry < tl.load(starts + ray + 1)
        pixel, weight = tl.load(columns + entry, live, 0), tl.load(values + entry, live, 0.0)
        largest = tl.max(tl.abs(weight), 0)
        if largest > least:
            old, free = tl.load(image + pixel, live, 0.0), tl.load(mask + pixel, live, 0) != 0
            projection = tl.sum(old * weight, 0)
            target = tl.maximum(projection, tl.load(floors + n * n_rays + ray))
            target = tl.minimum(target, tl.load(ceilings + n * n_rays + ray))
            if MULTIPLY:
                ratio = tl.where(projection > 0, target, 1.0) / tl.where(projection > 0, projection, 1.0)
                ratio = tl.minimum(tl.maximum(ratio, _LEAST_RATIO), _MOST_RATIO)
                new = old * tl.exp(tl.log(ratio) * relaxation / largest * weight)
            else:
                norm = tl.sum(tl.where(free, weight * weight, 0.0), 0)
                is_seen = norm > least * least
                new = (
                    old
                    + tl.where(is_seen, relaxation * (target - projection), 0.0) / tl.where(is_seen, norm, 1.0) * weight
                )
            tl.store(image + pixel, tl.minimum(tl.maximum(new, low), high), live & free)
            tl.debug_barrier()  # other threads read these pixels on the next ray
        turn += 1


class Sweep:
    def __init__(self, rows: Rows, floors: Tensor, ceilings: Tensor, limits: Limits, multiply: bool) -> None:
        matrix = (torch.from_numpy(part).to(floors.device) for part in (rows.starts, rows.columns, rows.values))
        self._arrays = floors.detach().contiguous(), ceilings.detach().contiguous(), *matrix
        self._limits = uploaded(torch.tensor(limits, dtype=floors.dtype, device="cpu"), floors.device)
        self._longest, self._multiply = int(np.diff(rows.starts).max()), multiply

    def __call__(self, x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        images = x.detach().clone(memory_format=torch.contiguous_format)
        masks = torch.ones_like(images, dtype=torch.uint8) if free is None else free.to(torch.uint8).contiguous()
        turns = (uploaded(part.contiguous(), x.device) for part in (rays, relaxations.detach().to(x.dtype)))
        sweep_rays[len(images),](
            *(images, masks, *self._arrays, *turns, self._limits, len(rays), self._arrays[0].shape[1], x.shape[1]),
            MULTIPLY=self._multiply,
            ENTRIES=triton.next_power_of_2(max(self._longest, 1)),
            num_warps=1 if self._longest <= 128 else 4,
        )
        return images
