"""Errors of single views: jitter and drift along the detector, wrong angles, and a flickering source."""

import math
from functools import partial

import numpy as np
import torch

from ....geometry import ConeBeam, ParallelBeam
from ...detector import axis_of, with_axis, with_detector
from ...readings import Mapped, Readings
from ...scan import Scan, bytes_per_slice
from .consistency import GOOD, POOR, SHAKEN, unseen_errors
from .plane import Plane
from .warp import Warped

_CLEARLY = 0.5  # of the misfit without it, which a kind of error has to get below
_MANY_VIEWS = 24  # with fewer, hardening in several materials passes for wrong angles, and a drift for jitter
_LEAST_SHIFT = 0.25  # bins or rows, RMS: resampling would cost more sharpness than it gains
_LEAST_DRIFT = 0.5  # bins, RMS: hardening and a holder mimic a smaller shift that changes slowly
_MOST_GAIN = 0.05  # RMS
_GROUP = 72  # views that are fitted together
_PIECE = 2**28  # bytes
_LEAST_ROWS = 16


def align_views(scan: Scan, readings: Readings, insist: bool) -> Scan:
    """Undo those errors of single views that explain most of what keeps the views from agreeing."""
    plane = Plane.of(scan, readings.sinogram)
    if plane is None or not (plane.whole or insist):
        return scan
    if not (kinds := _kinds_of_error(plane.of_views(plane.few_views()), insist)):
        return scan
    errors, step, source, beam = _errors_of_all(plane, kinds), {"step": "view errors"}, scan._source, scan.beam
    figures: dict[str, float] = {}
    if "levels" in kinds:
        source = Mapped(source, partial(_subtract, torch.from_numpy(errors["levels"])))
        figures["levels"] = errors["levels"].std()
    if "angles" in kinds:
        beam = with_detector(beam, angles=beam.angles + torch.from_numpy(errors["angles"]).to(beam.angles))
        figures["degrees"] = math.degrees(errors["angles"].std())
    if "shifts" in kinds and (insist or _are_worth_undoing(errors["shifts"][plane.angles.argsort()])):
        mean = float(errors["shifts"].mean())
        beam = with_axis(beam, round(min(max(axis_of(beam) - mean, 0), beam.n_bins - 1), 2))
        right = torch.from_numpy(errors["shifts"] - mean)
        source = Warped(source, scan.n_slices, beam.n_bins, right, torch.zeros_like(right))
        figures["bins"] = errors["shifts"].std()
    if not figures:
        return scan
    return scan._after(step | {name: float(f"{size:.3g}") for name, size in figures.items()}, _source=source, beam=beam)


def _are_worth_undoing(shifts: np.ndarray) -> bool:
    jitter = np.diff(shifts).std() / math.sqrt(2)
    return bool(shifts.std() > _LEAST_DRIFT or (len(shifts) >= _MANY_VIEWS and jitter > _LEAST_SHIFT))


def _kinds_of_error(plane: Plane, insist: bool) -> list[str]:
    """Return those errors that the views clearly have. Gains are always fitted, and never undone: they take up what
    one curve leaves of the hardening."""
    kinds, misfit = list[str](), plane.fit("gains").misfit
    if misfit == math.inf or (misfit < GOOD and not insist):
        return kinds
    if plane.whole:
        ends = plane.b[..., [0, -1]].mean((0, 2))
        if (ends - plane.fit("shifts", "levels").levels).std() < _CLEARLY * ends.std():
            kinds, misfit = ["levels"], plane.fit("gains", "levels").misfit
    for kind in ["shifts", "angles"][: 1 + (plane.beam.n_views >= _MANY_VIEWS)]:
        better = plane.fit("gains", *kinds, kind).misfit
        if better < _CLEARLY * misfit or (insist and kind == "shifts" and better < math.inf):
            kinds, misfit = [*kinds, kind], better
    if not kinds or insist:
        return kinds
    # Where the mass changes from view to view, a part of the object leaves the detector or falls between its bins.
    return kinds if misfit < POOR and plane.fit("gains", *kinds).gains.std() < _MOST_GAIN else []


def _errors_of_all(plane: Plane, kinds: list[str]) -> dict[str, np.ndarray]:
    """Fit groups of views in turn. They share a few, by which they are put into one frame."""
    shared, n_views = plane.few_views(), plane.beam.n_views
    others = np.setdiff1d(np.arange(n_views), shared)
    errors, count = {kind: np.zeros(n_views) for kind in kinds}, max(math.ceil(len(others) / _GROUP), 1)
    unseen = {kind: unseen_errors(plane.angles, kind) for kind in kinds}
    for first in range(count):
        views = np.concatenate([shared, others[first::count]])
        fit = plane.of_views(views).fit("gains", *kinds)
        for kind, known in errors.items():
            found = getattr(fit, kind)
            apart = np.linalg.lstsq(unseen[kind][shared], known[shared] - found[: len(shared)])[0]
            known[views] = found + (unseen[kind][views] @ apart if first else 0)
    for kind, known in errors.items():
        frame = np.linalg.lstsq(unseen[kind], known)[0]
        frame[0] *= kind != "shifts"  # which is the axis
        known -= unseen[kind] @ frame
    return errors


def align_rows(scan: Scan, readings: Readings, insist: bool) -> Scan:
    """Move each view up or down. That takes a pass over the whole scan, so it is tried only if the views disagree."""
    if len(scan.shape) != 3 or scan.n_slices < _LEAST_ROWS or not isinstance(scan.beam, ParallelBeam | ConeBeam):
        return scan
    plane = Plane.of(scan, readings.sinogram)
    if plane is None or not plane.whole or not (insist or plane.of_views(plane.few_views()).fit().misfit > SHAKEN):
        return scan
    if (down := _vertical_shifts(scan)) is None:
        return scan
    source = Warped(scan._source, scan.n_slices, scan.beam.n_bins, torch.zeros_like(down), down)
    step = {"step": "vertical shifts", "rows": float(f"{down.std():.3g}")}
    return scan._with(_bytes_read=source.bytes_read(scan))._after(step, _source=source)


def _vertical_shifts(scan: Scan) -> torch.Tensor | None:
    """Return by how many rows to move each view down, if the mass in each row is then much the same in all."""
    beam = scan.beam
    size, rows = max(_PIECE // bytes_per_slice(scan), 1), np.arange(scan.n_slices)
    pieces = (scan._source.read(range(scan.n_slices)[first : first + size]) for first in rows[::size])
    masses = torch.cat([piece.sinogram.detach().sum(-1).cpu() for piece in pieces]).double().numpy().T
    # In a cone the magnification changes with the angle, and with it each row's mass.
    phases = beam.angles.detach().cpu().double().numpy()[:, None] * np.arange(2 if isinstance(beam, ConeBeam) else 1)
    smooth = np.hstack([np.cos(phases), np.sin(phases)])
    smoothing, down, left = smooth @ np.linalg.pinv(smooth), np.zeros(len(masses)), []
    for _ in range(10):
        moved = np.stack([np.interp(rows - shift, rows, mass) for shift, mass in zip(down, masses, strict=True)])
        slopes = np.gradient(usual := smoothing @ moved, axis=1)
        left.append(np.square(moved - usual).sum())
        down += (slopes * (moved - usual)).sum(1) / (np.square(slopes).sum(1) + 1e-30)
        down -= smoothing @ down
    return torch.from_numpy(down) if left[-1] < _CLEARLY**2 * left[0] and down.std() > _LEAST_SHIFT else None


def _subtract(levels: torch.Tensor, readings: Readings) -> Readings:
    return readings._replace(sinogram=readings.sinogram - levels[:, None].to(readings.sinogram))
