"""Change a beam's detector, and translate between its offset and the bin of the rotation axis."""

import dataclasses
import warnings
from typing import Any, TypeVar

from .beam import Beam
from .beam3d import Beam3D
from .cone import ConeBeam
from .fan import FanBeam
from .parallel import ParallelBeam
from .values import as_float

Circular = ParallelBeam | FanBeam | ConeBeam  # the beams that turn about one axis, with a detector that stays put

_Beam = TypeVar("_Beam", bound=Beam | Beam3D)


def with_detector(beam: _Beam, **changes: Any) -> _Beam:
    """Return the beam with another `n_bins`, `bin_size` or `offset`."""
    if not isinstance(beam, Circular):
        raise TypeError(
            "binning, cropping, padding and moving the axis need a parallel or fan beam, or a cone, "
            f"not a {type(beam).__name__}."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the angles have had their warning
        return dataclasses.replace(beam, **changes)


def axis_of(beam: Beam | Beam3D) -> float:
    """Return where the rotation axis falls on the detector, in bins from 0. In a cone that is in the central row."""
    return (beam.n_bins - 1) / 2 - as_float(getattr(beam, "offset", 0.0)) / as_float(beam.bin_size)


def with_axis(beam: _Beam, axis: float) -> _Beam:
    """Return the beam whose rotation axis falls on this bin."""
    if not -0.5 <= axis <= beam.n_bins - 0.5:
        raise ValueError(
            f"axis= (--axis) is {axis:g}, but it counts bins from 0 and the detector has {beam.n_bins} of them."
        )
    return with_detector(beam, offset=((beam.n_bins - 1) / 2 - axis) * as_float(beam.bin_size))


def central_row_of(beam: ConeBeam) -> float:
    """Return the row, from 0 at the top, in which the central ray meets the detector."""
    return (beam.n_rows - 1) / 2 + as_float(beam.row_offset) / as_float(beam.row_size)


def with_central_row(beam: ConeBeam, row: float) -> ConeBeam:
    return with_detector(beam, row_offset=(row - (beam.n_rows - 1) / 2) * as_float(beam.row_size))
