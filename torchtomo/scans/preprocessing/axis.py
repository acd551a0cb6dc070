"""Find the bin on which the rotation axis falls."""

from torch import Tensor

from ...alignment.hypotheses import align
from ...geometry import Beam, FanBeam, ParallelBeam
from ...geometry.detector import with_detector
from ..scan import Scan, spread
from .profiles import as_sinogram
from .survey import plane_of, stated_geometry, survey_in_plane

NO_AXIS = (
    "the readings do not show the rotation axis: that takes an object, a circular orbit, and either half a turn in "
    "steps of at most 15°, or five views over 120°. Check the angles, or give axis= (--axis)."
)


def find_axis(sinogram: Tensor, beam: Beam) -> float:
    """Return the bin, counted from 0, on which the rotation axis falls.

    A scan of half a turn or more, in steps of at most 15°, measures some lines from both ends, and the axis is where
    these readings agree. The object may then be wider than the detector. In any other scan the views have to be those
    of one object, which takes five views or more over 120°, best with air on both sides.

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
    >>> import torch
    >>> import torchtomo as tt
    >>> angles = torch.arange(90) * torch.pi / 90
    >>> b = tt.simulation.shepp_logan(40.0).project(tt.ParallelBeam(angles, 101, offset=-3.0))
    >>> round(find_axis(b, tt.ParallelBeam(angles, 101)), 1)
    53.0
    """
    if not isinstance(beam, ParallelBeam | FanBeam):
        raise TypeError(f"finding the axis needs a ParallelBeam or a FanBeam, not a {type(beam).__name__}.")
    scan = Scan(as_sinogram(sinogram).detach().cpu(), with_detector(beam, offset=0.0, angles=beam.angles.detach()))
    sample = scan._source.read(spread(scan.n_slices, beam.n_views * beam.n_bins)).sinogram
    plane = (stated := stated_geometry(scan)) and plane_of(scan, sample, stated)
    found = align(survey_in_plane(plane), stated) if stated and plane else None
    if not (found and found.shows("axis")):
        raise ValueError(NO_AXIS)
    return found.fit.geometry.axis
