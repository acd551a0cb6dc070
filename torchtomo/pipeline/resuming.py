"""Finish a run that release 0.1 began, with the beam, the views and the grid of its plan.

That release read some cones as stacks of fans, and chose views, default grids and corrections that may differ from
today's. It also read some scanners as mirror images. So its chunks are joined only by others from the same readings.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..geometry import ConeBeam, Grid
from ..geometry.detector import Circular, with_detector
from ..geometry.grid import mean_size
from ..scans import Scan
from ..scans.preprocessing.selection import with_views, without_padding
from ..solvers.noise import roughness
from .folder import PLAN, VERSION, unfinished_runs
from .grids import plane_of, recorded_grid
from .job import Job
from .methods import as_calibration
from .plain import plain
from .report import beam_record
from .sight import SHADOW, pixels_of
from .stores import receipts
from .views import shown_views, thinned_views
from .volume.choice import Layout

_CHOICES = {"views", "slices", "crop", "binning"}  # the steps that a user asks for; the others are estimated
_FITTED = ("offset", "row_offset", "roll", "tilt", "height")
_REQUEST = ("method", "materials", "seed", "model", "given", "joined")
_NEAR = 2, 0.01  # bins, or else of the detector: two fits of one geometry differ by no more
_SAME_READINGS = 0.7, 0.005  # of the noise, of which another exposure differs by 1.4, or else of the readings
_ROWS = 8  # that are compared
_SAME_DEGREES = 1e-4


class EarlierRun(NamedTuple):
    """The folder and the plan of an unfinished run of release 0.1."""

    path: Path
    plan: dict[str, Any]

    @classmethod
    def in_folder(cls, output: Path) -> "EarlierRun | None":
        """Return the one in an output folder, if that has finished a chunk."""
        for path, plan in unfinished_runs(output).items():
            if plan.get("format_version") in range(VERSION) and "beam" in plan and receipts(path):
                return cls(path, plan)
        return None

    @property
    def is_fbp(self) -> bool:
        with np.load(receipts(self.path)[0]) as receipt:
            return json.loads(receipt["figures"].item())["settings"].get("method") == "fbp"

    def as_read(self, scan: Scan, views: int | None) -> tuple[Scan, int | None]:
        """Return a scan as fans, and with its views, if the run had it so; and the `views` that are left to choose."""
        if isinstance(scan.beam, ConeBeam) and self.plan["beam"]["type"] == "FanBeam":
            sentence = "the run was begun as a stack of fan-beam slices and was finished so. A new one solves the cone."
            fans = scan.beam.central_fan()
            scan = scan._with(beam=fans, _volume=(), _unaligned=frozenset(), warnings=(*scan.warnings, sentence))
        step = {"step": "views", "kept": views, "of": scan.beam.n_views}
        if step not in self.plan["preprocessing"]:
            return scan, views
        theirs = torch.tensor(self.plan["beam"]["degrees"], dtype=torch.float64, device="cpu")
        ours = scan.beam.angles.detach().cpu().rad2deg()
        # Preprocessing may have reversed the rotation, or doubled or halved its span.
        for scale in 1, -1, 2, -2, 0.5, -0.5:
            distances, kept = (theirs[:, None] - scale * ours).abs().min(1)
            if len(kept.unique()) == views and distances.max() < _SAME_DEGREES:
                return with_views(scan, kept.sort().values, step), None
        return scan, views

    def with_beam(self, scan: Scan, *, exactly: bool) -> Scan | None:
        """Return a preprocessed scan with the run's beam, or None if that is more than another fit of its own."""
        theirs, steps = self.plan["beam"], self.plan["preprocessing"]
        scan = scan if scan.beam.n_bins == theirs["n_bins"] else without_padding(scan)
        ours = beam_record(scan.beam)
        if _choices(plain(scan.steps)) != _choices(steps):
            return None
        if ours == theirs:
            return scan._with(steps=tuple(steps))
        is_same_kind = all(ours.get(key) == theirs[key] for key in theirs.keys() - {*_FITTED, "degrees"})
        if not (is_same_kind and isinstance(scan.beam, Circular)):
            return None
        angles = torch.tensor(theirs["degrees"], dtype=torch.float64, device="cpu").deg2rad()
        beam = with_detector(scan.beam, angles=angles, **{key: theirs[key] for key in _FITTED if key in theirs})
        # A cone's height only places the origin, which follows the default grid.
        level = scan.beam.raised(theirs["height"] - ours["height"]) if isinstance(scan.beam, ConeBeam) else scan.beam
        halves = (torch.tensor([-1, 1], device="cpu").double() * side / 3 for side in self._grid.extent[::-1])
        points = torch.cartesian_prod(*halves)
        apart = (torch.stack(pixels_of(beam, points)) - torch.stack(pixels_of(level, points))).abs().max()
        is_refitted = ours | {"height": 0} != theirs | {"height": 0}
        may_differ = not exactly and len(steps) + len(scan.steps) > 2 * len(_choices(steps))
        if is_refitted and not (may_differ and apart <= max(_NEAR[0], _NEAR[1] * beam.n_bins)):
            return None
        sentence = "the run was finished with the axis and the angles that it was begun with, which differ slightly."
        return scan._with(beam=beam, steps=tuple(steps), warnings=(*scan.warnings, *[sentence] * is_refitted))

    def layout(self, scan: Scan, grid: Grid | None) -> Layout | None:
        """Return the run's layout, or None if another grid is asked for."""
        plane = plane_of(self._grid)
        if (grid or self.plane(scan)) not in (plane, self._grid):
            return None
        return Layout(tuple(self.plan["grid"]["shape"]), self._grid, mean_size(plane))

    def plane(self, scan: Scan, size: int | None = None, pixel_size: float | None = None) -> Grid | None:
        """Return the grid of the run's slices, if it is what these options gave then: as wide as the detector."""
        beam, plane = without_padding(scan).beam, plane_of(self._grid)
        bin_at_axis = float(beam.bin_size) / beam.magnification
        pixel = pixel_size or bin_at_axis
        side = size or math.ceil(beam.n_bins * bin_at_axis / pixel * (1 - 1e-12))
        return plane if plane.shape == (side, side) and math.isclose(plane.spacing[-1], pixel) else None

    def is_work_of(self, job: Job, plan: Mapping[str, Any]) -> bool:
        """Say whether the finished chunks are those of a job with this plan: of its method, and from its readings."""
        if any(self.plan.get(key) != plan.get(key) for key in (*_REQUEST, *{"prior"} & self.plan.keys())):
            return False
        if plan["scan"] != self.plan["scan"]:  # which is a digest of the files' names and times, and of corrected rows
            begun = (self.path / PLAN).stat().st_mtime_ns
            is_corrected = len(steps := plan["preprocessing"]) > len(_choices(steps))
            if not is_corrected or any(path.stat().st_mtime_ns > begun for path in job.scan.files):
                return False
        paths = sorted(receipts(self.path), key=lambda path: int(path.stem.split("-")[1]))
        return all(self._has_readings(job, path) for path in {paths[0], paths[len(paths) // 2], paths[-1]})

    @property
    def _grid(self) -> Grid:
        return recorded_grid(self.plan["grid"])

    def _has_readings(self, job: Job, path: Path) -> bool:
        """Compare the measured views that a chunk kept with the job's or, if it kept none, the size of its readings."""
        with np.load(path) as receipt:
            figures = json.loads(receipt["figures"].item())
            if "views" not in receipt:
                b = job.scan.load(*map(int, path.stem.split("-")[1:])).sinogram
                return math.isclose(b.norm().item() ** 2, figures["signal"], rel_tol=_SAME_READINGS[1])
            kept = slice(None, None, math.ceil(len(receipt["view_rows"]) / _ROWS) or 1)
            rows, theirs = receipt["view_rows"][kept].tolist(), torch.from_numpy(receipt["views"][0, kept])
        if not rows:
            return True
        b = torch.cat([job.scan.load(row, row + 1).sinogram[:, shown_views(job.scan.beam.n_views)] for row in rows])
        shared = self.path / "estimates.json"
        options = (json.loads(shared.read_bytes()) if shared.exists() else {}) | job.method.given | figures["estimates"]
        if "calibration" in options and not (calibration := as_calibration(options["calibration"])).spectrum:
            b = calibration.linearise(b)
        ours = torch.cat(
            [torch.from_numpy(thinned_views(row[None, None], 0, job.n_slices).readings[0]) for row in b.detach()]
        )
        noise = float(roughness(b, b < SHADOW * b.max()).nanmedian().nan_to_num(0))
        allowed = max(_SAME_READINGS[0] * noise * ours.numel() ** 0.5, _SAME_READINGS[1] * float(ours.norm()))
        return ours.shape == theirs.shape and float((ours - theirs).norm()) <= allowed


def _choices(steps: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [step for step in steps if step["step"] in _CHOICES]
