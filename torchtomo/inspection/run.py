"""Inspect one part against its model."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..geometry import ConeBeam, Mesh
from ..geometry.detector import with_detector
from ..kernels.dispatch import note_detour
from ..scans import Scan, read_scan
from ..verdict import Finding, worst
from . import identity
from .fit import Fit
from .measurements import measurements
from .models import ModelLike, read_model
from .physics import Physics
from .pose import find_poses
from .radiographs import Radiographs, radiographs_of
from .result import Inspection
from .shape import shape_of
from .tolerances import LimitsLike, read_limits
from .views import find_shadow, views_of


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
        Two or more views of a beam in space, or of a stack of parallel slices. Of more than 36, so many are used.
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
    views, notes, doubts = radiographs_of(scan), list(scan.warnings), [Finding(*doubt) for doubt in scan._doubts]
    notes += [f"{mesh.name} was mended: {', '.join(mesh.repairs)}." for mesh in meshes if mesh.repairs]
    if not scan.sinogram.is_cpu:
        note_detour(scan.sinogram.device, "inspect", "its fit has no kernel there")
    if views.beam.n_views < scan.beam.n_views:
        notes.append(f"{views.beam.n_views} of the scan's {scan.beam.n_views} views were used, evenly spaced.")

    fit, scale = _fitted(views, meshes, known, None)
    if scale != 1 and model_unit is not None:
        raise ValueError(f"the part is {scale:g} times as large as its model in {model_unit}. Check that unit.")
    findings = identity.judge(fit)
    if findings and isinstance(views.beam, ConeBeam) and identity.may_be_reversed(fit):
        turned = views._replace(beam=with_detector(views.beam, angles=-views.beam.angles))
        other, _ = _fitted(turned, meshes, known, scale)
        if identity.explains_better(other, fit):
            fit, views, findings = other, turned, identity.judge(other)
            is_supposed = "rotation" in scan._supposed
            findings.append(Finding("sound" if is_supposed else "doubtful", identity.REVERSED))
    findings += doubts + identity.judge_materials(fit, known, [mesh.name for mesh in meshes])
    notes += [sentence for verdict, sentence in findings if verdict == "sound"]
    notes += identity.size_warnings(fit, scale, scan.unit)
    findings = [finding for finding in findings if finding.verdict != "sound"]
    modelled = fit.picture_of([]).intensities if fit.blobs else fit.picture.intensities
    reasons = tuple(finding.sentence for finding in findings)
    return Inspection(
        **measurements(fit, scale, stated, findings, scan.unit),
        verdict=worst(finding.verdict for finding in findings),
        reasons=reasons,
        warnings=tuple(note for note in notes if note not in reasons),
        scale=scale,
        unit=scan.unit,
        pixel_size=fit.shape.pixel,
        misfit=fit.misfit,
        calibration=fit.response.physics(),
        measured=views.readings.swapaxes(0, 1),
        modelled=-np.log((fit.gains[:, None, None] * modelled).clip(1e-9)).swapaxes(0, 1),
        beam=views.beam,
    )


def _fitted(
    views: Radiographs, meshes: Sequence[Mesh], known: Physics | None, scale: float | None
) -> tuple[Fit, float]:
    """Return the fit of the model, and by what it had to be scaled for that."""
    shadow = find_shadow(*views)
    scale = scale or identity.find_scale(meshes, shadow)
    shape = shape_of([mesh.transformed(np.diag([scale] * 3 + [1])) for mesh in meshes], shadow.pixel)
    centred = views_of(*views, shadow.centre, shape.pixel)
    placements = find_poses(shape.solid, centred, shadow, np.array(known.attenuation) if known else None)
    return identity.best_fit(placements, lambda start: Fit(shape, centred, start, shadow.air, known)), scale


def _known(calibration: Physics | Mapping[str, Any] | None, bodies: int) -> Physics | None:
    known = Physics.from_dict(calibration) if isinstance(calibration, Mapping) else calibration
    if not isinstance(known, Physics | None):
        raise TypeError(f"calibration must be that of an Inspection, but it is a {type(known).__name__}.")
    if known and len(known.attenuation) != bodies:
        raise ValueError(f"the calibration is of {len(known.attenuation)} materials, but the model has {bodies}.")
    return known
