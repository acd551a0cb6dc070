"""Turn what users pass into the lengths and angles that grids and beams hold."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..arguments import as_float64

_PHI = (1 + math.sqrt(5)) / 2
# The golden angles of a full and a half turn, and the "tiny" ones that MRI uses.
_GOLDEN_STEPS = [turn / (_PHI + n) for turn in (math.pi, 2 * math.pi) for n in range(16)]


def is_learnable(value: object) -> bool:
    """Tell whether a value is a tensor that autograd follows. Beams hold those as they are, and copy all else."""
    return isinstance(value, Tensor) and (value.requires_grad or forward_ad.unpack_dual(value).tangent is not None)


def as_float(value: Any) -> float:
    """Return a number's value, outside autograd."""
    return float(value.detach() if isinstance(value, Tensor) else value)


def as_length(name: str, value: Any, *, positive: bool = True) -> Any:
    """Return a finite float, or the tensor itself if it is learnable."""
    try:
        number = as_float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a single number, but is {value!r}.") from None
    if not math.isfinite(number) or (positive and number <= 0):
        raise ValueError(f"{name} must be {'positive and ' if positive else ''}finite, but is {number}.")
    return value if is_learnable(value) else number


def as_table(name: str, values: Any) -> Tensor:
    """Return finite numbers as a float64 CPU tensor of our own, or the tensor itself if it is learnable."""
    if isinstance(values, Tensor):
        table = values if is_learnable(values) else values.cpu().to(torch.float64, copy=True)
    else:
        try:
            table = torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be an array of numbers, but is a {type(values).__name__}.") from None
    bad = ~table.isfinite()
    if bad.any():
        first = int(torch.atleast_1d(bad).nonzero()[0, 0])
        raise ValueError(f"{name} must be finite, but {int(bad.sum())} are NaN or infinite, the first in view {first}.")
    return table


def as_angles(values: Any, usual_turns: float = 2) -> Tensor:
    """Return a list of angles, with a warning if they span more than the usual turns and seem to be degrees."""
    angles = as_table("angles", values)
    if angles.ndim != 1 or len(angles) == 0:
        raise ValueError(f"angles must be a list of at least one angle, but have shape {tuple(angles.shape)}.")
    if _look_like_degrees(angles.detach().cpu().double(), usual_turns):
        low, high = as_float(angles.min()), as_float(angles.max())
        warnings.warn(
            f"the angles run from {low:g} to {high:g}, which looks like degrees, but beams take radians. "
            "Convert them with torch.deg2rad.",
            stacklevel=5,  # past the beam's own set-up, to the line that made the beam
        )
    return angles


def check_distances(source_to_origin: float | Tensor, source_to_detector: float | Tensor) -> None:
    """Raise if the detector lies between the source and the rotation axis."""
    origin, detector = as_float(source_to_origin), as_float(source_to_detector)
    if detector < origin:
        raise ValueError(
            f"source_to_detector ({detector:g}) is less than source_to_origin ({origin:g}). "
            "Both are measured from the source: add source_to_origin to a distance measured from the axis."
        )


def on_cpu(value: float | Sequence[float] | Tensor) -> Tensor:
    """Return a float64 CPU tensor, through which gradients flow back to a learnable value."""
    return as_float64(value)


def _look_like_degrees(angles: Tensor, usual_turns: float) -> bool:
    """Unusually many turns are degrees, unless they are a golden-angle sequence or a whole number of turns."""
    span = float(angles.max() - angles.min())
    if span <= usual_turns * 2 * math.pi or span > 1080:
        return False
    if ((angles * 100 - (angles * 100).round()).abs() < 0.005).all():
        return True
    step = float(angles.sort().values.diff().median())
    golden = any(math.isclose(step, golden_step, rel_tol=2e-4) for golden_step in _GOLDEN_STEPS)
    whole_turns = any(abs(math.remainder(total, 2 * math.pi)) < 1e-4 for total in (span, span + step))
    return not (golden or whole_turns)
