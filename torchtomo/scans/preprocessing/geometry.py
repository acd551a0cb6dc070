"""Change a scan's geometry where its readings clearly call for that, and say what was left as it was."""

import math
import warnings
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...alignment.hypotheses import RIVALS, Alignment, align, is_consistent
from ...alignment.parameters import Geometry
from ...alignment.view_errors import has_lifts
from ...geometry import ConeBeam, FanBeam, ParallelBeam
from ...geometry.detector import Circular, with_axis, with_central_row, with_detector
from ...geometry.values import as_float
from ..scan import Scan, spread
from .axis import NO_AXIS
from .survey import LEAST_ROWS, plane_of, stated_angles, stated_geometry, survey_in_plane, survey_in_space
from .transposing import transposed

_SURELY = 4  # times better: the stated geometry is then wrong
_SHAKEN = 0.008  # a misfit of the moments from which views are suspected of moving along the axis
_MOST_SLIP = 0.08  # of a stage's angles: a larger error has some other cause
_FAR_OFF = 2.0  # bins at the rim of the field, from which a stated value is doubted
_RUINOUS = 8.0, 0.05  # those bins, and a share of the detector, from which no result can be right
_OPTIONS = {
    "axis": "axis= (--axis)",
    "roll": "roll= (--roll)",
    "central_row": "central_row= (--central-row)",
    "rotation": "rotation= (--rotation), or the sign of the angles",
    "angles": "angles= (--angles)",
    "layout": "layout= (--layout)",
    "parallel": "beam='parallel' (--beam)",
    "fan": "source_to_origin= and source_to_detector= (--source-to-origin, --source-to-detector)",
}
_PARAMETERS = {"axis": "axis", "roll": "roll", "central_row": "row"}


def correct_geometry(scan: Scan, sample: Tensor, switches: Mapping[str, bool | None]) -> Scan:
    """Fit the geometry. Take what differs only in what nobody has stated, and otherwise warn of it.

    `switches` has `check_geometry`, `find_axis` and `align_views`, as for `preprocess`.
    """
    checks, is_cone = switches["check_geometry"], isinstance(scan.beam, ConeBeam)
    unstated = set(scan._unaligned if is_cone else ["axis"]) if switches["find_axis"] is None else set()
    unstated |= {"axis", *["roll", "central_row", "rotation"] * is_cone} if switches["find_axis"] else set()
    rivals = set(RIVALS) if checks is not False else unstated & {"rotation"}
    rivals = rivals - {"closing"} if switches["align_views"] is False else rivals | {"closing"}
    stated = stated_geometry(scan)
    found, has_moved = _found(scan, sample, stated, rivals, switches["align_views"]) if stated else (None, False)
    scan = scan._with(_has_lifts=has_moved)
    if switches["find_axis"] and not (found and found.shows("axis")):
        raise ValueError(NO_AXIS)
    if not found:
        names = unstated if isinstance(scan.beam, Circular) else ()
        return _noting(scan, dict.fromkeys(names, "as it is, since the readings do not show it"))

    may_change = (set(RIVALS) if checks else unstated | scan._supposed) - ({"beam"} if is_cone else set())
    said, options = _in_words(found, scan)
    if not (changes := found.changes - {"closing"}) <= may_change:
        sentence = f"{said}. The geometry was kept as stated: check {options}."
        return scan._doubted("failed" if found.times > _SURELY else "doubtful", sentence)
    if "layout" in found.changes:
        sentence = f"{said}, so they were transposed. The part may be mirrored by that. To state it, give {options}."
        scan = transposed(scan, found.stated)._with(
            warnings=(*scan.warnings, sentence), _supposed=scan._supposed - {"layout"}
        )
        return correct_geometry(
            scan, scan._source.read(spread(scan.n_slices, scan.beam.n_views * scan.beam.n_bins)).sinogram, switches
        )
    if changes:
        sentence = f"{said}, so that was taken. To state it, give {options}."
        scan = _with_rival(scan, found)._with(warnings=(*scan.warnings, sentence))
    elif "rotation" in unstated:
        scan = _noting(scan, {"rotation": "as the angles say; the readings do not call for the other way"})

    if checks is not False:
        scan = _doubting_stated_values(scan, found, set(_PARAMETERS) - unstated if is_cone else {"axis"} - unstated)
    free = {_PARAMETERS[name] for name in unstated & set(_PARAMETERS)}
    free |= set() if switches["align_views"] is False else {"span", *["roll"] * (not is_cone)}
    fixed = found.fixed(free, {"axis"} if switches["find_axis"] else set())
    if abs(fixed.span / found.stated.span - 1) > _MOST_SLIP:
        said = f"the views agree with each other best if they cover {abs(math.degrees(fixed.span * found.arc)):.0f}°"
        return scan._doubted("doubtful", f"{said}. The geometry was kept as stated: check {_OPTIONS['angles']}.")
    return _with_values(_with_span(scan, found, fixed), found, fixed, unstated)._with(_unaligned=frozenset())


def _found(
    scan: Scan, sample: Tensor, stated: Geometry, rivals: Set[str], aligns_views: bool | None
) -> tuple[Alignment | None, bool]:
    """Return the geometry, and whether the views move along the axis.

    A cone is judged in space. So too is a stack whose slices disagree, in case its views are rolled or transposed.
    """
    has_rows, found, survey = len(scan.shape) == 3 and scan.n_slices >= LEAST_ROWS, None, None
    if has_rows and stated.is_cone:
        found = align(survey := survey_in_space(scan, stated), stated, rivals)
    elif (plane := plane_of(scan, sample, stated)) is not None:
        slices, is_wanted = survey_in_plane(plane), aligns_views is not False or "layout" in rivals
        if has_rows and is_wanted and (aligns_views or not is_consistent(slices, stated)):
            found = align(survey := survey_in_space(scan, stated, not plane.is_whole), stated, rivals - {"beam"})
        if not (found and ("layout" in found.changes or (aligns_views is not False and found.fixed().roll))):
            found = align(slices, stated, rivals - {"layout"})
    if survey is None or aligns_views is False or scan.n_slices < 2 * LEAST_ROWS:
        return found, False
    is_steady = found and not aligns_views and (found.misfit < _SHAKEN or "layout" in found.changes)
    return found, not is_steady and has_lifts(
        survey.few, replace(stated, axis=(found.fixed() if found else stated).axis)
    )


def _in_words(found: Alignment, scan: Scan) -> tuple[str, str]:
    """Return what the best rival says, and the options that state it."""
    geometry, words = found.fit.geometry, {}
    if "layout" in found.changes:
        words["layout"] = "they are stored on their side, with the rotation axis horizontal"
    if "angles" in found.changes:
        turn, span = "a full" if abs(geometry.span) > 1 else "half a", abs(found.exact_span()) * found.arc
        words["angles"] = f"they cover {turn} turn, {math.degrees(span):.4g}° from first to last"
    if "beam" in found.changes and geometry.fan:
        words["fan"] = f"the rays are a fan, from a source about {1 / abs(geometry.fan):.0f} bins from the detector"
    elif "beam" in found.changes:
        words["parallel"] = "the rays are parallel"
    if geometry.span * geometry.fan < 0:
        words["rotation"] = "the object turned the other way"
    times = f"{found.times:.1f}" if found.times < 2 else f"{found.times:.0f}"
    said = f"the views agree with each other {times} times better if {' and '.join(words.values())}"
    return said, " and ".join(_OPTIONS[name] for name in words)


def _with_rival(scan: Scan, found: Alignment) -> Scan:
    beam, geometry = scan.beam, found.fit.geometry
    sense = -1 if geometry.span * geometry.fan < 0 else 1
    factor = abs(found.exact_span()) if "angles" in found.changes else 1.0
    beam = with_detector(beam, angles=sense * _stretched(scan, factor))
    if "beam" in found.changes:
        detector = beam.angles, beam.n_bins, as_float(beam.bin_size)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the angles have had their warning
            beam = ParallelBeam(*detector, as_float(getattr(beam, "offset", 0.0)))
            if geometry.fan:
                far = float(f"{detector[2] / abs(geometry.fan):.3g}")
                beam = FanBeam(*detector, source_to_origin=far, source_to_detector=far, offset=beam.offset)
    if found.changes - {"closing"} == {"rotation"} and geometry.is_cone:
        return scan._after({"step": "rotation", "sense": "reversed", "method": found.method}, beam=beam)
    step = {"step": "geometry", "angles_times": round(sense * factor, 6), "beam": type(beam).__name__}
    return scan._after(step, beam=beam, assumed=scan.assumed | dict.fromkeys(found.changes, "as the readings show"))


def _with_span(scan: Scan, found: Alignment, fixed: Geometry) -> Scan:
    if abs(fixed.span) == 1 or "angles" in found.changes:
        return scan
    factor = abs(found.exact_span(or_else=fixed.span))
    span = math.degrees(factor * found.arc)
    cause = "the last view repeats the first, as in angles='0..360'" if math.isclose(span, 360) else None
    sentence = (
        f"the views cover {span:.4g}° from first to last, and not {math.degrees(found.arc):.4g}°: "
        f"{cause or f'the stage turned {factor - 1:+.1%} of what the angles say'}. They were corrected, unless "
        "align_views=False (--no-align-views)."
    )
    step = _step("span", "angles_times", round(factor, 6), found.fit.errors.get("span", 0.0), found)
    beam = with_detector(scan.beam, angles=_stretched(scan, factor))
    return scan._after(step, beam=beam, warnings=(*scan.warnings, sentence))


def _with_values(scan: Scan, found: Alignment, fixed: Geometry, unstated: Set[str]) -> Scan:
    stated, errors = found.stated, found.fit.errors
    if fixed.axis != stated.axis and 0 <= (axis := round(fixed.axis, 3)) <= stated.n_bins - 1:
        scan = scan._after(_step("axis", "bin", round(axis, 2), errors["axis"], found), beam=with_axis(scan.beam, axis))
    if not isinstance(scan.beam, ConeBeam):
        scan = scan._with(_roll=fixed.roll)
    elif fixed.roll != stated.roll:
        step = _step("roll", "degrees", round(math.degrees(fixed.roll), 3), math.degrees(errors["roll"]), found)
        scan = scan._after(step, beam=with_detector(scan.beam, roll=math.radians(step["degrees"])))
    if isinstance(scan.beam, ConeBeam) and fixed.row != stated.row:
        step = _step("central row", "row", round(fixed.row, 2), errors["row"], found)
        scan = scan._after(step, beam=with_central_row(scan.beam, step["row"]))
    kept = {name: key for name, key in _PARAMETERS.items() if name in unstated}
    kept = {name: key for name, key in kept.items() if getattr(fixed, key) == getattr(stated, key)}
    return _noting(scan, {name: f"{_value(key, stated)}; {_evidence(key, found)}" for name, key in kept.items()})


def _doubting_stated_values(scan: Scan, found: Alignment, names: Set[str]) -> Scan:
    fixed = found.fixed()
    for name, key in _PARAMETERS.items():
        moved = abs(getattr(fixed, key) - getattr(found.stated, key)) * fixed.leverage(key, found.arc)
        if name in names and found.shows(key) and moved > _FAR_OFF:
            scan = scan._doubted(
                "failed" if moved > max(_RUINOUS[0], _RUINOUS[1] * fixed.n_bins) else "doubtful",
                f"the {name.replace('_', ' ')} is {_value(key, found.stated)}, but {_evidence(key, found)}. It was "
                f"kept as stated: check {_OPTIONS[name]}, or give find_axis=True (--find-axis).",
            )
    return scan


def _stretched(scan: Scan, factor: float) -> Tensor:
    """Return the angles with their distances from the first multiplied."""
    angles = torch.from_numpy(stated_angles(scan)).to(scan.beam.angles)
    return scan.beam.angles if factor == 1 else angles[0] + factor * (angles - angles[0])


def _value(key: str, geometry: Geometry) -> str:
    value = round(math.degrees(geometry.roll) if key == "roll" else getattr(geometry, key), 2)
    return {"axis": f"bin {value:g}", "roll": f"{value:g}°", "row": f"row {value:g}"}[key]


def _evidence(key: str, found: Alignment) -> str:
    if not found.shows(key):
        return "the readings do not show it"
    error = found.fit.errors[key] * (math.degrees(1) if key == "roll" else 1)
    return f"the readings say {_value(key, found.fit.geometry)} ± {error:.2f}"


def _step(name: str, key: str, value: float, error: float, found: Alignment) -> dict[str, Any]:
    return {"step": name, key: value, "error": float(f"{error:.2g}"), "method": found.method}


def _noting(scan: Scan, notes: Mapping[str, str]) -> Scan:
    return scan._with(assumed=scan.assumed | {key: f"{notes[key]}; {_OPTIONS[key]} gives it" for key in sorted(notes)})
