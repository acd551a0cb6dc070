"""Coerce and check the kinds of argument that every layer takes."""

import math
import operator
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: object, like: Tensor | None = None) -> Tensor:
    """Return a tensor, array or list as a tensor, with the device and dtype of `like` if that is given."""
    if isinstance(value, np.ndarray):
        # The copy takes care of reversed, read-only and big-endian arrays.
        value = value.astype(value.dtype.newbyteorder("="), order="C")
    if like is None:
        return value if isinstance(value, Tensor) else torch.as_tensor(value, device="cpu")
    if isinstance(value, Tensor) and like.is_cpu:
        value = value.cpu()  # first, since its device may lack the dtype
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def as_float64(value: object) -> Tensor:
    """Return numbers as a float64 tensor on the CPU, through which gradients flow."""
    return as_tensor(value, torch.empty(0, dtype=torch.float64, device="cpu"))


def as_floating(value: object) -> Tensor:
    """Return a tensor, in torch's default dtype if it holds whole numbers or booleans."""
    tensor = as_tensor(value)
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.to(torch.get_default_dtype())


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return a whole number within the limits."""
    allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    problem = f"{name} must be a whole number {allowed}, but it is {value!r}."
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(problem) from None
    if isinstance(value, bool):
        raise TypeError(problem)
    if not least <= count <= most:
        raise ValueError(problem)
    return count


def check_number(name: str, value: Any, most: float = math.inf, *, positive: bool = False) -> float:
    """Return a finite number from zero to `most`. If it must be `positive`, zero is refused."""
    if most < math.inf:
        allowed = f"a number in {'(' if positive else '['}0, {most:g}]"
    else:
        allowed = "a positive, finite number" if positive else "a finite number that is not negative"
    problem = f"{name} must be {allowed}, but it is {' '.join(repr(value).split())}."
    number = value.item() if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1 else value
    if isinstance(number, bool) or not isinstance(number, Real):
        raise TypeError(problem)
    if not (0 <= float(number) <= most and math.isfinite(number)) or (positive and number == 0):
        raise ValueError(problem)
    return float(number)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but it is {value!r}.")


def check_device(device: torch.device | str) -> torch.device:
    """Return a device on which this machine can compute."""
    try:
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise ValueError(f"device= (--device) is {str(device)!r}, which cannot be used: {cause}. Try cpu.") from None
    return torch.device(device)
