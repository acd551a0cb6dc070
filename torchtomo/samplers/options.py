"""Check the options that several samplers share."""

import math
import zlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor
from ..solvers.levels import nearest_label

Numbers = Sequence[float] | np.ndarray | Tensor

SCHEDULE_LENGTH = 1000  # values of a geometric schedule over a budget of evaluations


def numbers(name: str, value: float | Numbers, positive: bool = False) -> Tensor:
    """Return one or several finite numbers, none negative, as a float64 vector on the CPU."""
    try:
        values = torch.atleast_1d(as_tensor(value, torch.zeros(0, dtype=torch.float64, device="cpu"))).detach()
    except (TypeError, ValueError):
        values = torch.zeros(0, device="cpu")
    if values.ndim > 1 or not len(values):
        raise ValueError(f"{name} must be a number or a list of numbers, but it is {' '.join(repr(value).split())}.")
    wrong = values[~(values.isfinite() & (values > 0 if positive else values >= 0))]
    if len(wrong):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}, not {wrong[0]:g}.")
    return values


def nearest_labels(levels: Tensor, image: Tensor) -> Tensor:
    """Return the label of the level nearest to each pixel, as the chains store it."""
    return nearest_label(image, levels).to(torch.uint8)


def summary(values: Tensor | None) -> object:
    """Return a setting that is an array in a form that is short, fits in JSON and tells arrays apart."""
    if values is None or values.numel() <= 16:
        return None if values is None else values.squeeze().tolist()
    return f"{math.prod(values.shape)} values, checksum {zlib.crc32(values.cpu().contiguous().numpy().data):08x}"


def schedule(name: str, value: float | Numbers, length: int = SCHEDULE_LENGTH, positive: bool = False) -> Tensor:
    """Return a schedule as a table. ``(first, last)`` becomes `length` values in geometric progression."""
    values = numbers(name, value, positive)
    if len(values) != 2:
        return values
    if not values.all():
        raise ValueError(f"{name}=(first, last) is a geometric schedule and must be positive, not {values.tolist()}.")
    remaining = torch.arange(length, dtype=torch.float64, device="cpu").flip(0) / max(1, length - 1)
    return values[1] * (values[0] / values[1]) ** remaining
