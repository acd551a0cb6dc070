"""Coerce and check the arguments that several solvers share."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from ..operators import LinearOperator

Bounds = tuple[float | None, float | None]


def as_tensor(value: object, like: Tensor | None = None) -> Tensor:
    """Return a tensor, array or list as a tensor, with the device and dtype of `like` if that is given."""
    if isinstance(value, np.ndarray):
        # The copy takes care of reversed, read-only and big-endian arrays.
        value = value.astype(value.dtype.newbyteorder("="), order="C")
    if like is None:
        return torch.as_tensor(value)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def check_readings(A: LinearOperator, b: Tensor, ignore: Tensor | None) -> tuple[Tensor, Tensor | None, torch.dtype]:
    """Return `b` in at least float32 and zero where ignored, the mask to ignore if any, and the result's dtype."""
    if not isinstance(A, LinearOperator):
        raise TypeError(f"A must be a Projector or a MatrixOperator, not a {type(A).__name__}; wrap it in one.")
    b = as_tensor(b)
    if not (b.is_floating_point() or b.is_complex()):
        b = b.to(torch.get_default_dtype())
    A.check_data(b)
    dtype, b = b.dtype, b.to(torch.promote_types(b.dtype, torch.float32))
    ignore = check_mask("ignore", ignore, b.shape, b.device)
    if ignore is not None and not ignore.any():
        ignore = None
    if ignore is not None:
        if ignore.all():
            raise ValueError("ignore is True for every ray; it marks the rays to leave out, not those to keep.")
        ignore = ignore.expand(torch.broadcast_shapes(ignore.shape, A.data_shape))
        b = b.masked_fill(ignore, 0)
    if not b.isfinite().all():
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
    value = check_fits(name, as_tensor(value, like), shape)
    if not (value.isfinite() & (value >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative, but it holds {value.min().item():g}.")
    return value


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


def check_count(name: str, value: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but it is {value!r}.")
    return int(value)


def check_number(name: str, value: float, least: float, most: float) -> float:
    if not (isinstance(value, Real) or (isinstance(value, Tensor) and value.ndim == 0)) or not least <= value <= most:
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}, but it is {value!r}.")
    return float(value)


def check_choice(name: str, value: str | None, choices: Collection[str | None]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but it is {value!r}.")


def check_relaxation(relaxation: float | Tensor, *, multiplicative: bool = False) -> None:
    values = torch.as_tensor(relaxation, dtype=torch.float64).detach()
    outside = values[~((values > 0) & (values <= 1 if multiplicative else values < 2))]
    if len(outside):
        allowed = "above 0 and at most 1" if multiplicative else "strictly between 0 and 2"
        raise ValueError(f"relaxation must be {allowed} to converge, but it is {outside[0].item():g}.")


def use_numba(backend: str | None, *tensors: Tensor) -> bool:
    """Say whether a solver's own Numba kernel should run on these tensors, rather than its plain-torch form."""
    check_choice("backend", backend, (None, "torch", "numba"))
    gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    possible = not gradient and all(tensor.device.type == "cpu" for tensor in tensors)
    if backend == "numba" and not possible:
        raise ValueError('backend="numba" needs CPU tensors that require no gradient; use backend=None or "torch".')
    return possible and backend != "torch"
