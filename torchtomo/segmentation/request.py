"""What the caller says about an object and its scan, checked. Whatever is None is left to be estimated."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..arguments import as_tensor, check_count, check_number
from ..solvers.levels import MOST_LEVELS, WIDEST_BLUR, check_levels
from .calibration import Calibration

MOST_MATERIALS = 16

Network = str | os.PathLike[str] | Callable[..., Tensor]


@dataclass(frozen=True)
class Materials:
    """How many materials there are, air included, and their levels and calibration where those are known."""

    count: int
    levels: tuple[float, ...] | None = None
    calibration: Calibration | None = None


def is_auto(materials: object) -> bool:
    """Say whether the number of materials is left to the data."""
    if isinstance(materials, str) and materials != "auto":
        raise TypeError(f"materials (air included) must be a whole number or 'auto', but it is {materials!r}.")
    return isinstance(materials, str)


def check_reference(reference: object) -> Tensor:
    """Return the labels of a reference as uint8 on the CPU. Any whole numbers count in their order, as 0 and 255 do."""
    try:
        values = as_tensor(reference).detach().cpu()
    except (RuntimeError, TypeError, ValueError):
        raise TypeError(f"reference must be an array of labels, but it is a {type(reference).__name__}.") from None
    kinds, labels = (values if values.is_floating_point() else values.long()).unique(return_inverse=True)
    if not 2 <= len(kinds) <= MOST_MATERIALS or not kinds.isfinite().all():
        raise ValueError(
            f"reference must hold the labels of 2 to {MOST_MATERIALS} materials, air included, but it has {len(kinds)} "
            "different values. Give labels, not a grey image."
        )
    return labels.to(torch.uint8)


def reconcile(count: int | None, levels: Sequence[float] | Tensor | None, calibration: object) -> Materials | None:
    """Return what three arguments say of the materials together, or None if none is given."""
    if calibration is not None and not isinstance(calibration, Calibration):
        raise TypeError(f"calibration must be a Calibration, but it is a {type(calibration).__name__}.")
    counts = {} if count is None else {"materials": check_count("materials (air included)", count, 2)}
    if counts and counts["materials"] > MOST_LEVELS:
        raise ValueError(f"materials (air included) must be from 2 to {MOST_LEVELS}, since a label is a byte.")
    known = None if levels is None else tuple(check_levels(levels).tolist())
    if known:
        counts["levels"] = len(known)
    if calibration:
        counts["calibration"] = len(calibration.levels)
    if len(set(counts.values())) > 1:
        said = " and ".join(f"{name} says {number}" for name, number in counts.items())
        raise ValueError(f"the number of materials is in doubt: {said}. Air counts as one, and needs a level.")
    if known and calibration and known != calibration.levels:
        raise ValueError(f"levels are {list(known)}, but the calibration's are {list(calibration.levels)}. Give one.")
    return (
        Materials(max(counts.values()), calibration.levels if calibration else known, calibration) if counts else None
    )


@dataclass(frozen=True)
class Request:
    """The arguments of `segment` of the same names. `network` is its `prior`."""

    materials: Materials
    noise: float | None = None
    smoothness: float | None = None
    iterations: int | None = None
    coupling: float = 0.0
    outline: bool = True
    network: Network | Literal[False] | None = None
    chains: int = 8
    seed: int = 0
    reference: Tensor | None = None
    blur: float | None = None
    discreteness: float | None = None

    def __post_init__(self) -> None:
        if self.materials.count > MOST_MATERIALS:
            raise ValueError(
                f"the automatic method takes at most {MOST_MATERIALS} materials, but {self.materials.count} were asked "
                "for. Leave materials out for a grey-valued image."
            )
        if (levels := self.materials.levels) and levels[-1] <= 0:
            raise ValueError(f"levels must include a positive attenuation, but they are {list(levels)}.")
        estimated = {
            name
            for name in ("noise", "smoothness", "iterations", "blur", "discreteness")
            if getattr(self, name) is None
        }
        for name in {"noise", "smoothness", "coupling", "blur", "discreteness"} - estimated:
            object.__setattr__(self, name, check_number(name, getattr(self, name)))
        for name in {"iterations", "chains", "seed"} - estimated:
            object.__setattr__(self, name, check_count(name, getattr(self, name), 0 if name == "seed" else 1))
        if (self.discreteness or 0) > 1:
            raise ValueError(f"discreteness must be from 0 to 1, but it is {self.discreteness:g}.")
        if (self.blur or 0) > WIDEST_BLUR:
            raise ValueError(f"blur must be at most {WIDEST_BLUR:g} bins, but it is {self.blur:g}. Bin the scan first.")
        if self.reference is not None:
            self._check_reference(int(self.reference.max()) + 1)
        if not isinstance(self.outline, bool):
            raise ValueError(f"outline must be True or False, but it is {self.outline!r}.")

    def _check_reference(self, count: int) -> None:
        if count != self.materials.count:
            raise ValueError(
                f"the reference has {count} materials, air included, but {self.materials.count} were asked for."
            )
        if self.network not in (None, False):
            raise ValueError("a reference takes the place of a learned prior. Give reference or prior, not both.")

    @classmethod
    def of(
        cls,
        materials: int | None = None,
        levels: Sequence[float] | Tensor | None = None,
        calibration: Calibration | None = None,
        prior: Network | Literal[False] | None = None,
        **options: Any,
    ) -> "Request":
        """Return the request that keywords of `segment` make."""
        if (known := reconcile(materials, levels, calibration)) is None:
            raise ValueError(
                "materials, levels or calibration must say how many materials there are, but none is given."
            )
        return cls(known, network=prior, **options)

    def given(self) -> dict[str, object]:
        """Return the numbers and switches that were given, for the callbacks to log."""
        values = {**vars(self), "materials": self.materials.count, "network": None, "reference": None}
        return {name: value for name, value in values.items() if value is not None}

    def estimation_cost(self) -> float:
        """Return about how long the estimates take, in searches of one image."""
        return 3 * ((self.materials.calibration is None) + (self.smoothness is None)) / self.chains
