"""The step in one pass over memory, with a thread for each pixel, in whichever order the axes lie there.

A pixel's edge forces need the new image at its next neighbours, which its thread works out again from cached values.
So it reads no result of another thread, and all results go to new tensors.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..elementwise import PIXELS, WARPS, clip, places
from ..strides import in_order, memory_order, repeated
from ..warps import index_type
from .reference import OVER_RELAXATION, Settings

_RELAXATION = tl.constexpr(OVER_RELAXATION)


@triton.jit
def _outflow(forces: tl.tensor, at: tl.tensor, stride: tl.tensor) -> tl.tensor:
    """One stride before the first pixel of an axis lies the last of another line, whose force is zero."""
    return tl.load(forces + at) - tl.load(forces + at - stride, at >= stride, 0.0)


@triton.jit
def _descend(
    x: tl.tensor,
    ray_force: tl.tensor,
    tau: tl.tensor,
    deeper: tl.tensor,
    down: tl.tensor,
    right: tl.tensor,
    at: tl.tensor,
    to_deeper: tl.tensor,
    to_down: tl.tensor,
    to_right: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the pixels before and after their step."""
    force = tl.load(ray_force + at) - _outflow(down, at, to_down) - _outflow(right, at, to_right)
    if deeper is not None:
        force -= _outflow(deeper, at, to_deeper)
    old, length = tl.load(x + at), tl.load(tau + at)
    return old, tl.where(length > 0, clip(old - length * force, low, high), old)


@triton.jit
def _pulled(
    forces: tl.tensor,
    at: tl.tensor,
    ahead: tl.tensor,
    stride: tl.tensor,
    span: tl.tensor,
    pull: tl.tensor,
    state: tl.tuple,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the forces along one axis, and what the look-ahead's difference makes of them."""
    has_next = at % span < span - stride
    x, ray_force, tau, deeper, down, right, to_deeper, to_down, to_right, low, high = state
    beside = tl.where(has_next, at + stride, at)
    old, new = _descend(x, ray_force, tau, deeper, down, right, beside, to_deeper, to_down, to_right, low, high)
    force = tl.load(forces + at)
    return force, tl.where(has_next, force + pull * (2 * new - old - ahead), 0.0)


@triton.jit
def step_pixels(
    image: tl.tensor,
    new_x: tl.tensor,
    new_deeper: tl.tensor,
    new_down: tl.tensor,
    new_right: tl.tensor,
    x: tl.tensor,
    deeper: tl.tensor,
    down: tl.tensor,
    right: tl.tensor,
    ray_force: tl.tensor,
    tau: tl.tensor,
    edge_steps: tl.tensor,
    weights: tl.tensor,
    run: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    to_deeper: tl.tensor,
    to_down: tl.tensor,
    to_right: tl.tensor,
    deeper_span: tl.tensor,
    down_span: tl.tensor,
    right_span: tl.tensor,
    thick: tl.float64,
    high_side: tl.float64,
    wide: tl.float64,
    low: tl.float64,
    high: tl.float64,
    CUBIC: tl.constexpr,
    INDEX: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """Along an axis, neighbours are `to_` apart and a whole line takes its `_span`. The three sides are squared."""
    at = places(INDEX, PIXELS)
    live = at < size
    at = tl.where(live, at, 0)
    real: tl.constexpr = x.dtype.element_ty
    least, most, relaxation = tl.full([], low, real), tl.full([], high, real), tl.full([], _RELAXATION, real)
    edge_step, weight = tl.load(edge_steps + at // run % count), tl.load(weights + at // run % count)
    a = tl.full([], 1.0 if CUBIC else thick, real)
    b = tl.full([], 1.0 if CUBIC else high_side, real)
    c = tl.full([], 1.0 if CUBIC else wide, real)

    old, new = _descend(x, ray_force, tau, deeper, down, right, at, to_deeper, to_down, to_right, least, most)
    ahead = 2 * new - old
    state = x, ray_force, tau, deeper, down, right, to_deeper, to_down, to_right, least, most
    p, u = _pulled(down, at, ahead, to_down, down_span, edge_step if CUBIC else edge_step / b, state)
    q, v = _pulled(right, at, ahead, to_right, right_span, edge_step if CUBIC else edge_step / c, state)
    square = b * u * u + c * v * v
    if deeper is not None:
        r, w = _pulled(deeper, at, ahead, to_deeper, deeper_span, edge_step if CUBIC else edge_step / a, state)
        square += a * w * w
    length = tl.sqrt(square)
    over = length > weight
    scale = tl.where(over, weight / tl.where(over, length, 1.0), 1.0)

    tl.store(image + at, new, live)
    tl.store(new_x + at, old + relaxation * (new - old), live)
    tl.store(new_down + at, p + relaxation * (u * scale - p), live)
    tl.store(new_right + at, q + relaxation * (v * scale - q), live)
    if deeper is not None:
        tl.store(new_deeper + at, r + relaxation * (w * scale - r), live)


def step(x: Tensor, edges: Tensor, ray_force: Tensor, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    order, dims, size = memory_order(x), len(edges), x.numel()
    x, edges, ray_force, tau = (in_order(part, order) for part in (x, edges, ray_force, settings.tau))
    image, new_x, new_edges = torch.empty_like(x), torch.empty_like(x), torch.empty_like(edges)
    if not size:
        return image, new_x, new_edges
    (edge_steps, run, count), (weights, _, _) = (repeated(part, x, order) for part in settings[1:3])
    # Torch's own stride says nothing where an axis has one entry.
    axes = [x.ndim - min(back, dims) for back in (3, 2, 1)]
    strides = [math.prod(x.shape[inner] for inner in order[order.index(axis) + 1 :]) for axis in axes]
    spans = [stride * x.shape[axis] for stride, axis in zip(strides, axes, strict=True)]
    squares = [side**2 for side in (1.0, *(settings.sides or (1.0,) * dims))[-3:]]
    step_pixels[triton.cdiv(size, PIXELS),](
        *(image, new_x, *(None, *new_edges)[-3:], x, *(None, *edges)[-3:], ray_force, tau, edge_steps, weights),
        *(run, count, size, *strides, *spans, *squares, settings.low, settings.high),
        CUBIC=settings.sides is None,
        INDEX=index_type(2 * size),  # a place plus a stride
        PIXELS=PIXELS,
        num_warps=WARPS,
    )
    return image, new_x, new_edges
