"""Change a beam's detector, and translate between its offset and the bin of the rotation axis."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ..geometry import Beam, FanBeam, ParallelBeam
from ..geometry.values import as_float


def with_detector(beam: Beam, **changes: Any) -> Beam:
    """Return the beam with another `n_bins`, `bin_size` or `offset`."""
    if not isinstance(beam, ParallelBeam | FanBeam):
        raise TypeError(
            f"binning, cropping, padding and moving the axis need a parallel or fan beam, not a {type(beam).__name__}."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the angles have had their warning
        return dataclasses.replace(beam, **changes)


def axis_of(beam: Beam) -> float:
    """Return where the rotation axis falls on the detector, in bins from 0."""
    return (beam.n_bins - 1) / 2 - as_float(beam.offset) / as_float(beam.bin_size)


def with_axis(beam: Beam, axis: float) -> Beam:
    """Return the beam whose rotation axis falls on this bin."""
    if not -0.5 <= axis <= beam.n_bins - 0.5:
        raise ValueError(
            f"axis= (--axis) is {axis:g}, but it counts bins from 0 and the detector has {beam.n_bins} of them."
        )
    return with_detector(beam, offset=((beam.n_bins - 1) / 2 - axis) * as_float(beam.bin_size))


def ray_angles(beam: FanBeam, axis: float) -> np.ndarray:
    """Return the angle between each bin's ray and the ray through the axis, if that falls on the bin `axis`."""
    ratio = (np.arange(beam.n_bins) - axis) * as_float(beam.bin_size) / as_float(beam.source_to_detector)
    return np.arctan(ratio) if beam.detector == "flat" else ratio
