"""Test a cone's span of angles on all its rows. A part that is round in the source's plane shows nothing there."""

from collections.abc import Sequence

from ....geometry import ConeBeam
from ....geometry.values import as_float
from ...detector import with_detector
from ...scan import ALIGNMENT, Scan
from .miniature import Band, Pose
from .reprojection import Reprojection
from .search import LEAST_ROWS, find_alignment, whole_band

_CLEARLY = 1.4  # times the rival's misfit. On simulated parts a wrong span had 1.5 or more, and the right one under 0.7


def better_span(scan: Scan, beam: ConeBeam, turns: Sequence[float], right: float) -> tuple[float, float] | None:
    """Return the factor on the angles that fits clearly better, if one of `turns` does, and how many times.

    A half turn can hide a misplaced axis, so each is also tried with the detector moved `right`, and the winner is
    aligned in full before it is believed.
    """
    if not turns or beam.n_rows < LEAST_ROWS:
        return None
    band = whole_band(scan, beam)
    poses = [Pose(), Pose(right=right)][: 1 + (abs(right) > as_float(band.beam.bin_size) / 4)]

    def misfit(turn: float, tried: Sequence[Pose]) -> float:
        judge = Reprojection(Band(band.b, with_detector(band.beam, angles=turn * band.beam.angles)))
        return min(float(judge.misfits(pose).sum()) for pose in tried)

    def aligned(turn: float) -> float:
        rival = with_detector(beam, angles=turn * beam.angles)
        found = find_alignment(scan._with(beam=rival), rival, ALIGNMENT)
        return min(misfits[turn], misfit(turn, [found.pose])) if found else misfits[turn]

    misfits = {turn: misfit(turn, poses) for turn in (1.0, *turns)}
    best = min(turns, key=misfits.__getitem__)
    if misfits[1.0] <= _CLEARLY * misfits[best]:
        return None
    ratio = aligned(1.0) / max(aligned(best), 1e-30)
    return (best, ratio) if ratio > _CLEARLY else None
