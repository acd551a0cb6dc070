"""Inspect one part against its model."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..geometry import Beam3D
from ..kernels.dispatch import note_detour
from ..scans import Scan, read_scan
from ..verdict import Finding, worst
from . import identity
from .defects import Flaw, find_flaws
from .detectability import smallest_pores
from .deviation import Deviations, measure_deviations, measure_walls, surface_map, with_blobs
from .fit import Fit
from .limits import Limits, LimitsLike, read_limits
from .models import ModelLike, read_model
from .outcome import SURE, SURE_EVERYWHERE, Bounds, Evidence, check_limits, overall, porosity
from .physics import Physics
from .pose import find_poses
from .result import Check, Defect, Detectability, Inspection, Outcome
from .shape import shape_of
from .views import find_shadow, views_of

MOST_VIEWS = 36
_NINE_IN_TEN, _NINE_IN_TEN_IN_SPACE = 1.645, 2.5  # standard deviations
_LISTED, _CERTAIN = 0.5, 0.99  # the probabilities from which a defect is listed, and can fail a part
_COMPACT = ("pore", "inclusion", "cavity")
_OTHER_MATERIAL = 1.25  # times the calibration's attenuation, or over it


def inspect(
    scan: Scan | str | os.PathLike[str],
    model: ModelLike,
    *,
    limits: LimitsLike | None = None,
    calibration: Physics | Mapping[str, Any] | None = None,
    model_unit: str | None = None,
) -> Inspection:
    """Find a part's pose, its defects and its deviation from its model, from a few radiographs.

    Nothing need be known of the pose, the material or the spectrum. The open beam, and small errors of the axis and of
    each view, are fitted on the model, so the scan needs no `preprocess`.

    Parameters
    ----------
    scan : Scan or path
        Two or more views of a beam in space. Of more than 36, so many are used.
    model : path, Mesh, or a sequence of those
        As for `read_model`. Each mesh is one material.
    limits : dict, path or Limits, optional
        As for `read_limits`, such as ``{"pore_diameter": 1.5, "deviation": 0.4}`` in the scan's unit.
    calibration : Physics or dict, optional
        That of an earlier part of the same model, on the same scanner with the same settings.
    model_unit : str, optional
        The model's length unit. Without one, a model in inches, metres or centimetres is noticed and scaled.

    Returns
    -------
    Inspection

    Examples
    --------
    >>> import torch, torchtomo as tt, trimesh
    >>> block, pore = trimesh.creation.box([30, 20, 12]), trimesh.creation.icosphere(2, 2.0)
    >>> beam = tt.ConeBeam([0.3, 1.3, 2.3], 48, 56, 2.0, source_to_origin=200, source_to_detector=400)
    >>> paths = [tt.project_mesh(mesh.vertices, mesh.faces, beam, samples=3) for mesh in (block, pore)]
    >>> scan = tt.Scan(tt.simulation.add_poisson_noise(0.03 * (paths[0] - paths[1]), 3e4, seed=0), beam)
    >>> found = inspect(scan, block, limits={"pore_diameter": 3})
    >>> found.outcome, [(defect.kind, round(defect.diameter)) for defect in found.defects]
    ('fail', [('pore', 4)])
    """
    scan = scan if isinstance(scan, Scan) else read_scan(scan)
    meshes = read_model(model, unit=model_unit, to=scan.unit)
    stated = None if limits is None else read_limits(limits, to=scan.unit)
    known = _known(calibration, len(meshes))
    beam, readings, usable = _radiographs(scan)
    notes = [*scan.warnings, *(repair for mesh in meshes for repair in mesh.repairs)]
    if beam.n_views < scan.beam.n_views:
        notes.append(f"{beam.n_views} of the scan's {scan.beam.n_views} views were used, evenly spaced.")

    shadow = find_shadow(beam, readings, usable)
    if (scale := identity.find_scale(meshes, shadow)) != 1:
        if model_unit is not None:
            raise ValueError(f"the part is {scale:g} times as large as its model in {model_unit}. Check that unit.")
        notes.append(identity.scale_warning(scale, scan.unit))
    shape = shape_of([mesh.transformed(np.diag([scale] * 3 + [1])) for mesh in meshes], shadow.pixel)
    views = views_of(beam, readings, usable, shadow.centre, shape.pixel)
    placements = find_poses(shape.solid, views, shadow, known and np.array(known.attenuation))
    fit = identity.best_fit(placements, lambda start: Fit(shape, views, start, shadow.air, known))

    modelled = fit.picture_of([]).intensities if fit.blobs else fit.picture.intensities
    findings = [*(Finding(*doubt) for doubt in scan._doubts), *identity.judge(fit)]
    findings += _other_materials(fit.response.physics(), known, [mesh.name for mesh in meshes])
    reasons = tuple(finding.sentence for finding in findings)
    return Inspection(
        **_measurements(fit, scale, stated, findings, scan.unit),
        verdict=worst(finding.verdict for finding in findings),
        reasons=reasons,
        warnings=tuple(note for note in notes if note not in reasons),
        scale=scale,
        unit=scan.unit,
        pixel_size=shape.pixel,
        misfit=fit.misfit,
        calibration=fit.response.physics(),
        measured=readings.swapaxes(0, 1),
        modelled=-np.log((fit.gains[:, None, None] * modelled).clip(1e-9)).swapaxes(0, 1),
        beam=beam,
    )


def _radiographs(scan: Scan) -> tuple[Beam3D, np.ndarray, np.ndarray]:
    """Return the beam of the views that are used, their readings (views, rows, bins), and which are usable."""
    if not isinstance(scan.beam, Beam3D):
        raise ValueError(
            f"an inspection needs radiographs of a beam in space, such as a ConeBeam, but this scan has a "
            f"{type(scan.beam).__name__}. Describe parallel rays with VectorBeam3D."
        )
    sinogram, ignored = scan.sinogram.detach(), scan.ignore
    if not sinogram.is_cpu:
        note_detour(sinogram.device, "the fit of inspect", "it has no kernel there")
    usable = np.ones(scan.shape, bool) if ignored is None else ~ignored.cpu().numpy()
    usable = (usable & ~scan.padding.numpy()).swapaxes(0, 1)
    chosen = np.flatnonzero(usable.any((1, 2)))
    if len(chosen) < 2:
        raise ValueError("an inspection needs at least two views, and six or more to find all, but this scan has one.")
    chosen = chosen[np.unique(np.arange(MOST_VIEWS) * len(chosen) // MOST_VIEWS)]
    readings = np.ascontiguousarray(sinogram.cpu().numpy().swapaxes(0, 1)[chosen], np.float32)
    return scan.beam[chosen.tolist()], readings, np.ascontiguousarray(usable[chosen])


def _known(calibration: Physics | Mapping[str, Any] | None, bodies: int) -> Physics | None:
    known = Physics.from_dict(calibration) if isinstance(calibration, Mapping) else calibration
    if not isinstance(known, Physics | None):
        raise TypeError(f"calibration must be that of an Inspection, but it is a {type(known).__name__}.")
    if known and len(known.attenuation) != bodies:
        raise ValueError(f"the calibration is of {len(known.attenuation)} materials, but the model has {bodies}.")
    return known


def _other_materials(found: Physics, known: Physics | None, names: Sequence[str]) -> list[Finding]:
    """A body that is absent, or of another material, is no local defect: the fit explains it by its attenuation."""
    ratios = np.divide(found.attenuation, known.attenuation if known else max(found.attenuation))
    is_odd = abs(np.log(ratios)) > math.log(_OTHER_MATERIAL) if known else ratios < 0.02
    than = "as in the calibration" if known else "as the densest body"
    return [
        Finding(
            "doubtful", f"{name} attenuates {ratio:.2g} times as much {than}. It is missing, or of another material."
        )
        for name, ratio, odd in zip(names, ratios, is_odd, strict=True)
        if odd
    ]


def _measurements(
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
        checks = tuple(one._replace(where=one.where and tuple(x / scale for x in one.where)) for one in checks)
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
    centre, pixel, compact = fit.shape.centre, fit.shape.pixel, [flaw for flaw in flaws if flaw.kind in _COMPACT]

    def on_faces(values: np.ndarray, errors: np.ndarray, *deviations: float) -> Bounds:
        margins = np.multiply.outer(deviations, np.where(errors < 10, errors, np.inf))
        lengths = pixel * np.stack([values, (values - margins[0]).clip(0), values + margins[1]])
        return Bounds(centre + pixel * fit.shape.facets.points, *lengths).within(~np.isnan(values))

    return Evidence(
        _diameters(compact, SURE, fit),
        np.array([flaw.kind != "inclusion" for flaw in compact], bool),
        Bounds(centre + pixel * places, *np.zeros((2, len(places))), pixel * smallest),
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
        if flaw.blobs and flaw.kind not in _COMPACT and np.isnan(limits.at("deviation", place[None])[0]):
            doubts.append(f"The part has {flaw.kind}, which no limit covers. Set a limit on the deviation.")
    reasons = [check.reason for check in checks if check.outcome == outcome != "pass"]
    if outcome == "fail":
        return outcome, tuple(reasons)
    return "undecided" if doubts else outcome, tuple(dict.fromkeys(reasons + doubts))
