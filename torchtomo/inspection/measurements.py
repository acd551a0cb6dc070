"""From a fit in pixels to what an inspection reports, in the scan's unit, and its outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..verdict import Finding
from .defects import Flaw, find_flaws
from .detectability import smallest_pores
from .deviation import Deviations, measure_deviations, measure_walls, surface_map, with_blobs
from .fit import Fit
from .outcome import SURE, SURE_EVERYWHERE, Bounds, Evidence, check_limits, overall, porosity
from .result import Check, Defect, Detectability, Outcome
from .tolerances import Limits

_NINE_IN_TEN, _NINE_IN_TEN_IN_SPACE = 1.645, 2.5  # standard deviations
_LISTED, _CERTAIN = 0.5, 0.99  # the probabilities from which a defect is listed, and can fail a part


def measurements(
    fit: Fit, scale: float, limits: Limits | None, findings: Sequence[Finding], unit: str | None
) -> dict[str, Any]:
    """Return the fields of an `Inspection` that describe the part, and its outcome."""
    shape, pixel, scene = fit.shape, fit.shape.pixel, fit.scene
    is_other_part = any(finding.verdict == "failed" for finding in findings) and np.linalg.det(fit.pose) > 0
    deviations = measure_deviations(fit)
    flaws = [] if is_other_part else find_flaws(fit, deviations)
    listed = [flaw for flaw in flaws if flaw.probability >= _LISTED]
    breaking = [blob for flaw in listed if flaw.kind not in ("pore", "inclusion") for blob in flaw.blobs]
    deviations = with_blobs(deviations, shape, breaking)
    walls = measure_walls(shape, deviations)
    places, smallest = smallest_pores(shape, scene.matrices, scene.gains, fit.weights.total, scene.blur, fit.blob_null)

    def own(points: np.ndarray) -> np.ndarray:
        """Return the model's coordinates."""
        return (shape.centre + pixel * np.reshape(points, (-1, 3))) / scale

    volume = float(shape.solid.volumes.sum(dtype=float)) * pixel**3
    voids = [flaw for flaw in listed if flaw.kind in ("pore", "cavity")]
    share, *interval = porosity(_diameters(voids, _NINE_IN_TEN, fit), volume)
    checks: tuple[Check, ...] = ()
    if limits is not None and not any(finding.verdict == "failed" for finding in findings):
        checks = tuple(check_limits(limits, _evidence(fit, flaws, deviations, walls, places, smallest, volume), unit))
        checks = tuple(
            one._replace(where=one.where and (one.where[0] / scale, one.where[1] / scale, one.where[2] / scale))
            for one in checks
        )
    outcome, reasons = (None, ()) if limits is None else _outcome(fit, limits, checks, listed, findings)
    to_scanner, to_pixels = np.diag([pixel] * 3 + [1]), np.diag([scale / pixel] * 3 + [1])
    to_scanner[:3, 3], to_pixels[:3, 3] = fit.views.origin, -shape.centre / pixel
    return {
        "outcome": outcome,
        "outcome_reasons": reasons,
        "checks": checks,
        "pose": to_scanner @ fit.pose @ to_pixels,
        "defects": tuple(_defect(flaw, own(flaw.centre)[0], pixel) for flaw in listed),
        "porosity": share,
        "porosity_interval": tuple(interval),
        "surface": surface_map(shape, deviations, walls[0], own(shape.vertices)),
        "detectability": Detectability(own(places).astype(np.float32), (pixel * smallest).astype(np.float32)),
    }


def _defect(flaw: Flaw, place: np.ndarray, pixel: float) -> Defect:
    diameters = (pixel * flaw.diameter(sign * _NINE_IN_TEN) for sign in (0, -1, 1))
    rest = pixel * _NINE_IN_TEN_IN_SPACE * flaw.position_error, pixel**3 * flaw.volume, pixel * flaw.depth
    return Defect._make([flaw.kind, *map(float, (*place, *diameters, *rest, flaw.probability)), int(flaw.body)])


def _diameters(flaws: Sequence[Flaw], deviations: float, fit: Fit) -> Bounds:
    """Return sizes and places in the scan's unit. A flaw that may be none has no least size."""
    rows = [
        [
            flaw.diameter() * (flaw.probability >= _LISTED),
            flaw.diameter(-deviations) * (flaw.probability >= _CERTAIN),
            flaw.diameter(deviations),
            *flaw.centre,
        ]
        for flaw in flaws
    ]
    table = fit.shape.pixel * np.reshape(rows, (-1, 6))
    return Bounds(fit.shape.centre + table[:, 3:], *table[:, :3].T)


def _evidence(
    fit: Fit,
    flaws: Sequence[Flaw],
    deviations: Deviations,
    walls: tuple[np.ndarray, np.ndarray],
    places: np.ndarray,
    smallest: np.ndarray,
    volume: float,
) -> Evidence:
    centre, pixel, compact = fit.shape.centre, fit.shape.pixel, [flaw for flaw in flaws if flaw.is_compact]
    # A faint peak that is likely noise could be a faint inclusion of any size, so only voids are given that doubt.
    compact = [flaw for flaw in compact if flaw.probability >= _LISTED or flaw.kind != "inclusion"]

    def on_faces(values: np.ndarray, errors: np.ndarray, *deviations: float) -> Bounds:
        margins = np.multiply.outer(deviations, np.where(errors < 10, errors, np.inf))
        lengths = pixel * np.stack([values, (values - margins[0]).clip(0), values + margins[1]])
        return Bounds(centre + pixel * fit.shape.facets.points, *lengths).within(~np.isnan(values))

    return Evidence(
        _diameters(compact, SURE, fit),
        np.array([flaw.kind in ("pore", "cavity") for flaw in compact], bool),
        Bounds(centre + pixel * places, np.zeros(len(places)), np.zeros(len(places)), pixel * smallest),
        volume / len(places),
        on_faces(abs(deviations.means), deviations.uncertainties, SURE, SURE_EVERYWHERE),
        on_faces(*walls, SURE_EVERYWHERE, SURE),
    )


def _outcome(
    fit: Fit, limits: Limits, checks: tuple[Check, ...], flaws: Sequence[Flaw], findings: Sequence[Finding]
) -> tuple[Outcome, tuple[str, ...]]:
    """Return the outcome and why it is no pass. Nothing passes that is in doubt, or that plainly differs."""
    doubts, outcome = [finding.sentence for finding in findings], overall(checks)
    if np.linalg.det(fit.pose) < 0 and any("mirror" in doubt for doubt in doubts):
        return "fail", tuple(doubts)
    for flaw in flaws:
        place = fit.shape.centre + fit.shape.pixel * flaw.centre
        if flaw.is_deep and "material" in flaw.kind and np.isnan(limits.at("deviation", place[None])[0]):
            doubts.append(f"The part has {flaw.kind}, and no limit on its deviation. Set one.")
    reasons = [check.reason for check in checks if check.outcome == outcome != "pass"]
    if outcome == "fail":
        return outcome, tuple(reasons)
    return "undecided" if doubts else outcome, tuple(dict.fromkeys(reasons + doubts))
