"""Find the bin on which the rotation axis falls."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import Beam, FanBeam, ParallelBeam
from ..scan import Scan, spread
from .axis_by_mass import axis_by_mass
from .axis_by_opposites import axis_by_opposites
from .open_beam import ends_in_air, find_background
from .profiles import as_sinogram, median_of_five

LEAST_BINS = 16


class Axis(NamedTuple):
    bin: float
    error: float  # the standard error, in bins
    method: str


def find_axis(sinogram: Tensor, beam: Beam) -> float:
    """Return the bin, counted from 0, on which the rotation axis falls.

    A scan of half a turn or more, in steps of at most 15°, measures some lines from both ends, and the axis is where
    these readings agree. The object may then be wider than the detector. In any other scan the centre of mass has to
    swing about the axis, which takes five views or more, with air on both sides.

    Parameters
    ----------
    sinogram : Tensor, (..., views, bins)
        Line integrals. All slices share one axis.
    beam : ParallelBeam or FanBeam
        Its `offset` plays no part. The right one is ``((n_bins - 1) / 2 - axis) * bin_size``.

    Raises
    ------
    ValueError
        If the readings do not tell.

    Examples
    --------
    >>> import torchtomo as tt
    >>> angles = torch.arange(90) * torch.pi / 90
    >>> b = tt.simulation.shepp_logan(40.0).project(tt.ParallelBeam(angles, 101, offset=-3.0))
    >>> round(find_axis(b, tt.ParallelBeam(angles, 101)), 1)
    53.0
    """
    scan = Scan(as_sinogram(sinogram).detach().cpu(), beam)
    chosen = spread(scan.n_slices, beam.n_views * beam.n_bins)
    return require_axis(scan.sinogram.reshape(-1, *beam.shape)[list(chosen)], beam).bin


def require_axis(sample: Tensor, beam: Beam) -> Axis:
    if not isinstance(beam, ParallelBeam | FanBeam):
        raise TypeError(f"finding the axis needs a ParallelBeam or a FanBeam, not a {type(beam).__name__}.")
    if (axis := estimate_axis(sample, beam)) is None:
        raise ValueError(
            "the readings do not show the rotation axis: that takes an object, and either half a turn in steps of at "
            "most 15°, or five views with air on both sides. Check the angles, or give axis= (--axis)."
        )
    return axis


def estimate_axis(sample: Tensor, beam: ParallelBeam | FanBeam) -> Axis | None:
    """Return the axis of a sample (slices, views, bins), or None if it does not tell."""
    if beam.n_bins < LEAST_BINS:
        return None
    smooth = median_of_five(sample)
    # Faulty pixels would sway either method, while the median itself would blunt sharp peaks.
    height = (sample - smooth).abs()
    b = torch.where(height > 0.5 * (smooth.max() - smooth.min()), smooth, sample).double()
    angles = beam.angles.detach().cpu().double().numpy()
    if found := axis_by_opposites(b.numpy(), angles, beam):
        return Axis(*found, "opposite rays")
    if len(air := ends_in_air(sample)) < 2:
        return None
    background = find_background(sample, air)
    found = axis_by_mass((background.subtract(b) if background.matters else b).numpy(), angles, beam)
    return Axis(*found, "centre of mass") if found and np.isfinite(found).all() else None
