"""Rival readings of a scan: the other sense of rotation, a full turn or a half, a fan or parallel rays."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ....geometry import ConeBeam, FanBeam, ParallelBeam
from ....geometry.values import as_float
from ...detector import with_detector
from ...readings import Readings
from ...scan import Scan
from ..alignment.spans import better_span
from .consistency import GOOD, POOR
from .plane import Plane

_CLEARLY = 0.5  # of the stated geometry's misfit, which a rival has to get below
_SURELY = 4  # times better: the stated geometry is then wrong
_LEAST_VIEWS = 6  # with fewer, a rival may be clearly better by chance, and has to be surely so
_NEAREST = 1.0  # detectors between a source and the axis
_FIRST_FAN = 0.3  # the detector's width over that distance, for the first fan that is tried


class Rival(NamedTuple):
    """A factor on the angles and, in place of the stated beam, one whose width over its source's distance is `fan`."""

    turn: float = 1.0
    fan: float | None = None

    def applied(self, beam: ParallelBeam | FanBeam | ConeBeam) -> ParallelBeam | FanBeam | ConeBeam:
        beam = with_detector(beam, angles=self.turn * beam.angles)
        if self.fan is None:
            return beam
        pitch, offset = as_float(beam.bin_size), as_float(beam.offset)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the angles have had their warning
            if not self.fan:
                return ParallelBeam(beam.angles, beam.n_bins, pitch, offset)
            distance = float(f"{beam.n_bins * pitch / self.fan:.3g}")
            lengths = {"source_to_origin": distance, "source_to_detector": distance, "offset": offset}
            return FanBeam(beam.angles, beam.n_bins, pitch, **lengths)  # type: ignore[arg-type]


def check_geometry(scan: Scan, readings: Readings, insist: bool) -> Scan:
    """Take a rival that fits clearly better if it differs only in what was supposed, and otherwise warn of it."""
    plane = Plane.of(scan, readings.sinogram)
    if plane is None:
        return scan
    few = plane.of_views(plane.few_views())
    misfit = cache(partial(_misfit, few))
    if (found := best_rival(plane, few, misfit) or _rival_in_space(scan, plane, few, misfit)) is None:
        return scan
    rival, ratio = found
    doubts = _doubts(rival, plane)
    if isinstance(scan.beam, ConeBeam) and set(doubts) == {"rotation"} and "rotation" in scan._unaligned:
        return scan  # all its rows settle that, with the axis
    times = f"{ratio:.1f}" if ratio < 2 else f"{ratio:.0f}"
    said = f"the views agree with each other {times} times better if {' and '.join(a for a, _ in doubts.values())}"
    options = " and ".join(option for _, option in doubts.values())
    is_open = insist or set(doubts) <= scan._supposed
    if not is_open or (isinstance(scan.beam, ConeBeam) and "beam" in doubts):
        sentence = f"{said}. The geometry was kept as stated: check {options}."
        return scan._doubted("failed" if ratio > _SURELY else "doubtful", sentence)
    assert isinstance(scan.beam, ParallelBeam | FanBeam | ConeBeam)
    beam = rival.applied(scan.beam)
    step = {"step": "geometry", "angles_times": round(rival.turn, 6), "beam": type(beam).__name__}
    assumed = scan.assumed | {name: f"that {words}, by the readings" for name, (words, _) in doubts.items()}
    sentence = f"{said}, so that was taken. To state it, give {options}."
    return scan._after(step, beam=beam, assumed=assumed, warnings=(*scan.warnings, sentence))


def best_rival(plane: Plane, few: Plane, misfit: Callable[[Rival], float]) -> tuple[Rival, float] | None:
    """Return the rival that fits clearly better than the stated geometry, if there is one, and how many times.

    `misfit` judges a rival on `few` of the plane's views.
    """
    misfits = {Rival(): (stated := misfit(Rival()))}
    if not GOOD < stated < math.inf:
        return None
    # A wrong span outweighs every other error, so it is settled first.
    senses = (1, -1) if isinstance(few.beam, FanBeam) else (1,)
    turns = [sense * turn for turn in _spans(plane) for sense in senses if stated > 5 * GOOD]
    misfits |= {Rival(turn): misfit(Rival(turn)) for turn in turns}
    turn = abs(_simplest(misfits).turn)
    if isinstance(few.beam, FanBeam):
        misfits |= {rival: misfit(rival) for rival in (Rival(-turn), Rival(turn, 0.0))}
    else:
        # The squared misfit is a parabola in the fan's width, and a negative width is the other sense of rotation.
        left, right = (misfit(Rival(sense * turn, _FIRST_FAN)) ** 2 for sense in (-1, 1))
        bend = left - 2 * misfits[Rival(turn)] ** 2 + right
        width = _FIRST_FAN * (left - right) / (2 * bend) if bend > 0 else 0.0
        if abs(width) > _FIRST_FAN / 10:
            rival = Rival(math.copysign(turn, width), min(abs(width), 1 / _NEAREST))
            misfits[rival] = misfit(rival)
    best = _simplest(misfits)
    if best == Rival() or misfits[best] > POOR:
        return None
    if best.fan:  # the parabola holds only for narrow fans
        bounds, turn = (best.fan / 2, min(2 * best.fan, 1 / _NEAREST)), best.turn
        closer = optimize.minimize_scalar(lambda fan: misfit(Rival(turn, fan)), bounds=bounds, options={"xatol": 0.005})
        misfits[best := Rival(turn, float(closer.x))] = float(closer.fun)
    if few.beam.n_views < _LEAST_VIEWS and stated < _SURELY * misfits[best]:
        return None
    # A few views that are merely out of place may look like anything.
    return (best, stated / misfits[best]) if misfits[best] < few.centred().fit("shifts").misfit else None


def _misfit(plane: Plane, rival: Rival) -> float:
    beam = rival.applied(plane.beam)
    assert not isinstance(beam, ConeBeam)
    return replace(plane, beam=beam).centred().fit().misfit


def _rival_in_space(
    scan: Scan, plane: Plane, few: Plane, misfit: Callable[[Rival], float]
) -> tuple[Rival, float] | None:
    """Return a span that the whole of a cone calls for, among those that its plane does not rule out."""
    if not isinstance(scan.beam, ConeBeam) or not plane.whole or not (spans := list(_spans(plane))):
        return None
    allowed = max(misfit(Rival()), GOOD) / _CLEARLY
    turns = [turn for turn in spans if misfit(Rival(turn)) < allowed]
    right = as_float(few.centred().beam.offset) - as_float(few.beam.offset)
    found = better_span(scan, scan.beam, turns, right)
    return None if found is None else (Rival(found[0]), found[1])


def _simplest(misfits: dict[Rival, float]) -> Rival:
    """Return the best rival, unless one with fewer changes is not clearly worse."""

    def cost(rival: Rival) -> float:
        return misfits[rival] / _CLEARLY ** (
            (rival.turn < 0 and not rival.fan) + (abs(rival.turn) != 1) + (rival.fan is not None)
        )

    return min(misfits, key=cost)


def _spans(plane: Plane) -> Iterator[float]:
    """Yield the factors that make a full turn of about half of one, or the reverse, with its end left out or not."""
    angles = np.unique(plane.angles)
    if len(angles) > 1:
        span, step = float(np.ptp(angles)), float(np.median(np.diff(angles)))
        # Of an object that is cut off, half a turn can explain almost any views.
        for stated, rival in [(math.pi, math.tau), (math.tau, math.pi)][: 1 + plane.whole]:
            if abs(span + step / 2 - stated) < step + 0.02 * stated:
                yield from (rival / (span + step), rival / span)


def _doubts(rival: Rival, plane: Plane) -> dict[str, tuple[str, str]]:
    """Return, for each thing in which a rival differs, what it says and the options that state it."""
    doubts = {}
    if abs(rival.turn) != 1:
        span = math.degrees(abs(rival.turn) * np.ptp(plane.angles))
        words = f"they cover {'a full' if abs(rival.turn) > 1 else 'half a'} turn, {span:.4g}° from first to last"
        doubts["angles"] = words, "angles= (--angles)"
    if rival.fan == 0:
        doubts["beam"] = "the rays are parallel", "beam='parallel' (--beam)"
    elif rival.fan:
        words = f"the rays are a fan, from a source about {plane.beam.n_bins / rival.fan:.0f} bins from the detector"
        doubts["beam"] = words, "source_to_origin= and source_to_detector= (--source-to-origin, --source-to-detector)"
    if rival.turn < 0:
        doubts["rotation"] = "the object turned the other way", "rotation= (--rotation), or the sign of the angles"
    return doubts
