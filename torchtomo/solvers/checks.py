"""Coerce and check the arguments that several solvers share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import as_float64, as_tensor, check_choice
from ..kernels.dispatch import BACKENDS, is_capturing, require_triton
from ..operators import LinearOperator
from ..operators.autograd import _is_followed

Bounds = tuple[float | None, float | None]


def is_recorded(x: Tensor) -> bool:
    """Say whether work on a tensor goes into a graph, the compiler's or CUDA's, so that its values cannot be read."""
    return torch.compiler.is_compiling() or is_capturing(x.device)


def is_traced(x: Tensor) -> bool:
    """Say whether the compiler or autograd follows a tensor, so that only torch's operations may touch it."""
    return torch.compiler.is_compiling() or _is_followed(x)


def fails(condition: Tensor, requirement: str) -> bool:
    """Say whether a condition is false. A graph asserts it instead, on the device and each time that it runs."""
    if not is_recorded(condition):
        return not condition
    torch._assert_async(condition, requirement)
    return False


def as_like(value: object, like: Tensor) -> Tensor:
    """Return a value with the device and dtype of `like`. A number is made there, since a graph cannot upload it."""
    if isinstance(value, int | float):
        return torch.ones((), dtype=like.dtype, device=like.device) * float(value)
    return as_tensor(value, like)


def check_readings(A: LinearOperator, b: Tensor, ignore: Tensor | None) -> tuple[Tensor, Tensor | None, torch.dtype]:
    """Return `b` in at least float32 and zero where ignored, the mask to ignore if any, and the result's dtype."""
    if not isinstance(A, LinearOperator):
        raise TypeError(
            f"A must be an operator such as a Projector, not a {type(A).__name__}. "
            "Wrap a matrix in a MatrixOperator, or a SciPy operator with operators.from_scipy."
        )
    b = A.check_data(b)
    dtype, b = b.dtype, b.to(torch.promote_types(b.dtype, torch.float32))
    ignore = check_mask("ignore", ignore, b.shape, b.device)
    if ignore is not None and not is_recorded(ignore) and not ignore.any():
        ignore = None
    if ignore is not None:
        if fails(~ignore.all(), "ignore must leave some rays"):
            raise ValueError("ignore is True for every ray; it marks the rays to leave out, not those to keep.")
        ignore = ignore.expand(torch.broadcast_shapes(ignore.shape, A.data_shape))
        b = b.masked_fill(ignore, 0)
    # The sum answers for most data, and unlike the mask it takes no memory.
    is_suspect = is_recorded(b) or not b.detach().sum().isfinite()
    if is_suspect and fails(b.isfinite().all(), "the readings must be finite, or ignored"):
        raise ValueError(
            f"the data hold {int((~b.isfinite()).sum())} NaN or infinite readings. "
            "Repair them, or leave them out with ignore=~b.isfinite()."
        )
    return b, ignore, dtype


def check_fits(name: str, value: Tensor, shape: Sequence[int]) -> Tensor:
    """Return `value` if it broadcasts to `shape`."""
    if value.ndim > len(shape) or any(m not in (1, n) for m, n in zip(value.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but it must be or broadcast to {tuple(shape)}.")
    return value


def check_mask(name: str, mask: Tensor | None, shape: Sequence[int], device: torch.device) -> Tensor | None:
    if mask is None:
        return None
    mask = as_tensor(mask)
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must be a boolean mask, but its dtype is {mask.dtype}. Pass {name} > 0.")
    return check_fits(name, mask, shape).to(device)


def check_amounts(name: str, value: object, shape: Sequence[int], like: Tensor) -> Tensor:
    """Return finite, non-negative values that broadcast to `shape`."""
    value = check_fits(name, as_like(value, like), shape)
    if fails((value.isfinite() & (value >= 0)).all(), f"{name} must be finite and not negative"):
        raise ValueError(f"{name} must be finite and not negative, but it holds {value.min().item():g}.")
    return value


def check_ray_weights(ray_weights: Tensor | None, like: Tensor, shape: Sequence[int], ignore: Tensor | None) -> Tensor:
    """Return the trust in each ray, which broadcasts to `shape` and is zero where a ray is ignored."""
    weights = check_fits("ray_weights", as_like(1.0 if ray_weights is None else ray_weights, like), shape)
    # Weights computed from the data are NaN where the data are.
    return check_amounts("ray_weights", weights if ignore is None else weights.where(~ignore, 0), shape, like)


def check_bounds(bounds: Bounds | None) -> tuple[float, float]:
    """Return the bounds as numbers, infinite where there is none."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be (low, high), each a number or None, but it is {bounds!r}.") from None
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"bounds must be (low, high) with low <= high, but it is {bounds!r}.")
    return low, high


def check_relaxation(relaxation: float | Tensor, *, multiplicative: bool = False) -> None:
    values = relaxation.detach() if isinstance(relaxation, Tensor) else as_float64(relaxation)
    inside = (values > 0) & (values <= 1 if multiplicative else values < 2)
    allowed = "above 0 and at most 1" if multiplicative else "strictly between 0 and 2"
    if fails(inside.all(), f"relaxation must be {allowed}"):
        raise ValueError(f"relaxation must be {allowed} to converge, but it is {values[~inside][0].item():g}.")


def check_backend(backend: str | None, device: torch.device) -> None:
    check_choice("backend", backend, (None, *BACKENDS))
    if backend == "triton" and not torch.compiler.is_compiling():
        require_triton(device)


def own_backend(backend: str | None, *tensors: Tensor) -> str | None:
    """Return the back end for a solver's own step on these tensors, or None for the fastest on their device.

    Its kernels have no derivatives, and the compiler fuses its definition by itself.
    """
    check_backend(backend, tensors[0].device)
    if not any(is_traced(tensor) for tensor in tensors):
        return backend
    if backend not in (None, "torch"):
        raise ValueError(
            f'backend="{backend}" needs tensors that require no gradient, outside torch.compile; use backend=None or '
            '"torch".'
        )
    return "torch"
