"""What has to be known about a scan before its readings can be matched by a few levels."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..arguments import check_count
from ..geometry import Beam3D, VectorBeam
from ..geometry.pencils import moved_views
from ..geometry.values import as_table
from ..operators import Projector
from ..simulation.physics import veil
from ..solvers.levels import check_levels
from .spectrum import Spectrum

MOST_ATTENUATION = 15.0  # a larger reading would leave no photons, so it is in another unit
# Of the lightest material: a spare level in this range is an infill. Below it is a holder, and above it a solid.
_POROUS = (0.1, 0.45)


@dataclass(frozen=True)
class Calibration:
    """The materials' attenuations, and the curve that turns readings into their line integrals.

    Parameters
    ----------
    levels : sequence of float
        Attenuation per length of each material, ascending.
    curve : sequence of float
        The line integral as a polynomial in the reading, constant term first. That term undoes an offset of the air,
        and the terms past the second undo beam hardening.
    largest : float, optional
        The largest reading that the curve was fitted to. Beyond it, and below zero, the curve goes on straight.
    shift : float
        What must be added to the beam's offset, in bins.
    spare : float, optional
        A further attenuation that the object has, such as that of an infill. It takes the label of the nearest level.
    empty : int
        How many of the highest levels no material has. They only stand for labels that were asked for.
    spectrum : Spectrum, optional
        Takes the place of the curve in the automatic method. Its materials are the `attenuations` after air.
    view_shifts, view_angles : sequence of float, optional
        What must be added to each view's offset, in bins, and to its angle, in radians.
    scatter : float
        The share of the photons that the object stops which reach the detector as a wide veil. `linearise` leaves it
        out, since it depends on whole views.
    inclusion : float, optional
        The attenuation of small, dense features that no label was asked for. They take the highest.

    Examples
    --------
    >>> import torch
    >>> Calibration([0, 0.5], curve=[0, 1, 0.25], largest=2).linearise(torch.tensor([1.0, 2.0, 3.0])).tolist()
    [1.25, 3.0, 5.0]
    """

    levels: tuple[float, ...]
    curve: tuple[float, ...] = (0.0, 1.0)
    largest: float | None = None
    shift: float = 0.0
    spare: float | None = None
    empty: int = 0
    spectrum: Spectrum | None = None
    view_shifts: tuple[float, ...] = ()
    view_angles: tuple[float, ...] = ()
    scatter: float = 0.0
    inclusion: float | None = None

    def __post_init__(self) -> None:
        try:
            curve = tuple(float(term) for term in self.curve)
        except (TypeError, ValueError):
            curve = ()
        if len(curve) < 2 or not all(map(math.isfinite, curve)):
            raise ValueError(f"curve must be two or more finite numbers, but it is {self.curve!r}.")
        object.__setattr__(self, "curve", curve)
        object.__setattr__(self, "levels", tuple(check_levels(self.levels).tolist()))
        if self.largest is not None and not 0 < self.largest < math.inf:
            raise ValueError(f"largest must be a positive reading, but it is {self.largest!r}.")
        if not math.isfinite(self.shift):
            raise ValueError(f"shift must be a finite number of bins, but it is {self.shift!r}.")
        if not 0 <= self.scatter < 1:
            raise ValueError(f"scatter must be a share from 0 to 1, but it is {self.scatter!r}.")
        if self.spare is not None and (not math.isfinite(self.spare) or self.spare in self.levels):
            raise ValueError(f"spare must be a finite attenuation that no level has, but it is {self.spare!r}.")
        if self.inclusion is not None and not max(*self.levels, self.spare or 0) < self.inclusion < math.inf:
            raise ValueError(f"inclusion must be an attenuation above all levels, but it is {self.inclusion!r}.")
        object.__setattr__(self, "empty", check_count("empty", self.empty, 0, len(self.levels) - 2))
        if isinstance(self.spectrum, Mapping):
            object.__setattr__(self, "spectrum", Spectrum(**self.spectrum))
        if self.spectrum is not None and len(self.spectrum.attenuations) != len(self.attenuations) - 1:
            raise ValueError(
                f"the spectrum has {len(self.spectrum.attenuations)} materials, but there are "
                f"{len(self.attenuations) - 1} levels after air."
            )
        for name in "view_shifts", "view_angles":
            object.__setattr__(self, name, tuple(as_table(name, getattr(self, name)).flatten().tolist()))
        if len(self.view_shifts) != len(self.view_angles):
            raise ValueError("view_shifts and view_angles must both have a number for each view, or be left out.")

    @property
    def attenuations(self) -> tuple[float, ...]:
        """The levels that are not empty, together with the spare one and the inclusion's, ascending."""
        filled = self.levels[: len(self.levels) - self.empty]
        return tuple(sorted((*filled, *(level for level in (self.spare, self.inclusion) if level is not None))))

    @property
    def spare_label(self) -> int | None:
        """The label that the spare level takes."""
        spare = self.spare
        return None if spare is None else min(range(len(self.levels)), key=lambda at: abs(self.levels[at] - spare))

    @property
    def is_discrete(self) -> bool:
        """False if the spare level stands for something porous, which has no one level: neither a solid nor a haze."""
        faintest, densest = _POROUS
        if self.spare is None or self.spectrum is not None:
            return True
        return not faintest * self.levels[1] <= self.spare <= densest * self.levels[1]

    def linearise(self, b: Tensor) -> Tensor:
        """Return the line integrals that the readings `b` stand for."""
        if self.curve == (0.0, 1.0):
            return b
        inside = b.clamp(0, self.largest)
        value = sum(term * inside**power for power, term in enumerate(self.curve))
        return value + self.slope(b) * (b - inside)

    def slope(self, b: Tensor) -> Tensor:
        """Return the factor by which `linearise` magnifies the noise of each reading."""
        inside = b.clamp(0, self.largest)
        terms = (power * term * inside ** (power - 1) for power, term in enumerate(self.curve) if power)
        return sum(terms, start=inside.new_zeros(()))

    def align(self, A: Projector) -> Projector:
        """Return `A` with its detector moved by `shift`, and each view by its own errors."""
        A = self.align_views(A)
        if not self.shift:
            return A
        beam = A.beam
        if isinstance(beam, Beam3D):
            beam = beam.shifted(self.shift * beam.bin_size)
        elif isinstance(beam, VectorBeam):
            vectors = beam.vectors.clone()
            vectors[:, 2:4] += self.shift * vectors[:, 4:]
            beam = replace(beam, vectors=vectors)
        else:
            beam = replace(beam, offset=beam.offset + self.shift * beam.bin_size)
        return Projector(beam, A.grid, A.model, beam_width=A.beam_width, backend=A.backend)

    def align_views(self, A: Projector) -> Projector:
        """Return `A` with each view moved by its own errors alone."""
        if not self.view_shifts:
            return A
        if len(self.view_shifts) != A.beam.n_views:
            raise ValueError(
                f"the calibration has the errors of {len(self.view_shifts)} views, but the scan has {A.beam.n_views}. "
                "They hold only for the scan that they were fitted to: leave out view_shifts and view_angles."
            )
        beam = moved_views(
            A.beam, torch.tensor(self.view_shifts, device="cpu"), torch.tensor(self.view_angles, device="cpu")
        )
        return Projector(beam, A.grid, A.model, beam_width=A.beam_width, backend=A.backend)

    def to_dict(self) -> dict[str, Any]:
        """Return the calibration as plain values, fit for JSON."""
        usual = {field.name: field.default for field in fields(self)[4:]}
        return {name: _plain(value) for name, value in asdict(self).items() if value != usual.get(name, ...)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Return the calibration that `to_dict` described."""
        return cls(**values)


def line_integrals(calibration: Calibration, b: Tensor, dims: int) -> Tensor:
    """Return what the readings of whole views stand for, without their hardening and their scatter."""
    if not calibration.scatter:
        return calibration.linearise(b)
    gain = 1 / opacity(calibration, calibration.largest or 1.0)
    return calibration.linearise(b) + gain * calibration.scatter * hidden_by_scatter(b, calibration.largest, dims)


def hidden_by_scatter(b: Tensor, largest: float | None, dims: int) -> Tensor:
    """Return by how much a veil lowers each reading, to first order in its share. The curve takes up the rest."""
    passed = b.nan_to_num(0).clamp(0, min(largest or math.inf, MOST_ATTENUATION)).neg_().exp_()
    return veil(passed, dims).div_(passed)


def opacity(calibration: Calibration, largest: float) -> float:
    """Return the exponent that a line integral of 1 stands for. Readings in another unit count as faint."""
    reading = largest if largest > 0 else 1.0
    line = float(calibration.linearise(torch.tensor(reading, device="cpu")))
    return (reading if reading <= MOST_ATTENUATION else 1.0) / (line if line > 0 else reading)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value
