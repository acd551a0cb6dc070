"""Join scans of a tall part, which were taken at several heights."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from natsort import natsorted

from ..geometry import Beam, Beam3D, VectorBeam3D
from ..geometry.detector import axis_of
from ..geometry.values import as_table
from ..io.readers.scanners.vendors import SeveralScans
from .overlaps import find_rise, miniature
from .preprocessing.selection import without_padding
from .preprocessing.sequence import preprocess
from .preprocessing.warp import Warped
from .read import read_scan
from .readings import Readings, Source, concatenate
from .scan import CORRECTIONS, Scan


def read_scans(folder: str | os.PathLike[str], **options: Any) -> list[Scan]:
    """Read the scans in a folder, in the order of their names, for `join_scans`.

    They are those of several sidecars, of the folders within it, or of the files that `dataset` matches, such as
    ``"part*.h5"``. The other options are those of `read_scan`, and apply to each.
    """
    path, pattern = Path(folder).expanduser(), options.pop("dataset", None)
    if not path.is_dir():
        raise FileNotFoundError(f"there is no folder {path}. Scans to join are read from one folder.")
    parts = natsorted(
        [part for part in path.glob(pattern or "*") if part.name[0] != "." and (pattern or part.is_dir())]
    )
    try:
        if not pattern:
            read_scan(path, **options)
    except SeveralScans as several:
        return [read_scan(path, dataset=name, **options) for name in several.names]
    except (ValueError, OSError):
        if len(parts) < 2:
            raise
    if len(parts) < 2:
        raise ValueError(f"{path} holds one scan or none. Choose several files with dataset= (--dataset), as 'a*.h5'.")
    return [read_scan(part, **options) for part in parts]


def join_scans(scans: Sequence[Scan], heights: Any = None) -> Scan:
    """Return one scan of a tall part from several that overlap along the axis.

    Each is first preprocessed on its own, unless it has been. Cones become one beam with the views of all, so every
    method fits one volume to them and there is no seam. Stacks of slices are blended where they overlap.

    Parameters
    ----------
    scans : sequence of Scan
        With one detector and unit, from top to bottom or the reverse. Stacks also need the same angles.
    heights : sequence of float, optional
        How high on the part each was taken, in their unit. A stage that lifts the part lowers this. By default they
        are found from the details that neighbours share, and refused if those fit at no height or at several.

    Examples
    --------
    >>> import torchtomo as tt
    >>> beam = tt.ConeBeam(torch.arange(12) * torch.pi / 6, 24, 24, 2.0, source_to_origin=80, source_to_detector=160)
    >>> rod = tt.simulation.Phantom([tt.simulation.Ellipsoid(0.05, (8.0, 6.0, 17.0), (0.0, 0.0, 8.0))])
    >>> scans = [Scan(rod.project(beam.raised(height)), beam) for height in (0, 16)]
    >>> join_scans(scans, heights=[0, 16]).shape
    (24, 24, 24)
    """
    scans = list(scans)
    if len(scans) < 2 or not all(isinstance(scan, Scan) and len(scan.shape) == 3 for scan in scans):
        raise ValueError("join_scans takes two or more scans, each with several rows. read_scans reads a folder's.")
    scans = [without_padding(preprocess(scan, pad=False)) for scan in scans]
    _check_alike(scans)
    if heights is None:
        pairs = enumerate(pairwise(map(miniature, scans)))
        heights, origin = np.cumsum([0.0, *(find_rise(*pair, number) for number, pair in pairs)]), "found"
    else:
        heights, origin = as_table("heights", heights).double().cpu().numpy(), "given"
    if heights.shape != (len(scans),):
        raise ValueError(f"heights= (--heights) must have one number for each of the {len(scans)} scans.")
    first = scans[0]
    source, rows, beam = (_of_cones if isinstance(first.beam, Beam3D) else _of_stacks)(scans, heights)
    steps = [step | {"step": f"{step['step']} of scan {n}"} for n, scan in enumerate(scans) for step in scan.steps]
    return Scan._lazy(source, (rows,), beam, first.unit, first.slice_spacing)._with(
        files=tuple(dict.fromkeys(file for scan in scans for file in scan.files)),
        found=first.found | {"scans": f"{len(scans)}, joined"},
        assumed=first.assumed,
        steps=(*steps, {"step": "joined", f"{origin} heights": heights.round(6).tolist()}),
        warnings=tuple(dict.fromkeys(one for scan in scans for one in scan.warnings if "different heights" not in one)),
        _doubts=tuple(dict.fromkeys(doubt for scan in scans for doubt in scan._doubts)),
        _settled=CORRECTIONS - {"pad"},
        _unaligned=frozenset(),
    )


def _check_alike(scans: list[Scan]) -> None:
    def traits(scan: Scan) -> dict[str, Any]:
        kind = {"beam": getattr(scan.beam, "kind", type(scan.beam).__name__), "unit": scan.unit}
        kind |= {"number of bins": scan.beam.n_bins, "slice spacing": float(f"{scan.slice_spacing:.4g}")}
        if isinstance(scan.beam, Beam3D):
            return kind | {"number of rows": scan.n_slices}
        return kind | {"bin size": float(scan.beam.bin_size), "angles": scan.beam.angles.round(decimals=3).tolist()}

    for number, scan in enumerate(scans[1:], 1):
        if name := next((name for name, value in traits(scans[0]).items() if traits(scan).get(name) != value), None):
            raise ValueError(f"scans 0 and {number} differ in their {name}, so they cannot be joined.")


def _of_cones(scans: list[Scan], heights: np.ndarray) -> tuple[Source, int, Beam3D]:
    beams: list[Any] = [scan.beam for scan in scans]
    vectors = torch.cat([beam.raised(float(up)).poses().flatten(1) for beam, up in zip(beams, heights, strict=True)])
    beam = VectorBeam3D(vectors, beams[0].n_rows, beams[0].n_bins, beams[0].kind)
    return _InTurn(tuple(scan._source for scan in scans)), beam.n_rows, beam


def _of_stacks(scans: list[Scan], heights: np.ndarray) -> tuple[Source, int, Beam | Beam3D]:
    """Move each stack to the first one's axis and to whole slices."""
    beam, parts = scans[0].beam, []
    tops = heights / scans[0].slice_spacing + [scan.n_slices / 2 for scan in scans]
    for scan, below in zip(scans, (tops.max() - tops).tolist(), strict=True):
        moves = axis_of(beam) - axis_of(scan.beam), below - round(below)
        right, down = (torch.full((beam.n_views,), move, device="cpu") for move in moves)
        source = Warped(scan._source, scan.n_slices, beam.n_bins, right, down) if any(moves) else scan._source
        parts.append((range(round(below), round(below) + scan.n_slices), source))
    parts.sort(key=lambda part: part[0].start)
    if any(lower.start > upper.stop for (upper, _), (lower, _) in pairwise(parts)):
        raise ValueError("at these heights the scans leave a gap. Check heights= (--heights) and its unit.")
    return _Blended(tuple(parts)), max(rows.stop for rows, _ in parts), beam


@dataclass(frozen=True)
class _InTurn:
    """The views of several sources, one after the other."""

    sources: tuple[Source, ...]

    def read(self, slices: range) -> Readings:
        return concatenate([source.read(slices) for source in self.sources], 1)


@dataclass(frozen=True)
class _Blended:
    """Sources at some slices each. Their weights fall to zero at their ends, so that no seam shows."""

    parts: tuple[tuple[range, Source], ...]

    def read(self, slices: range) -> Readings:
        pieces = []
        for rows, source in self.parts:
            if inside := [index for index, row in enumerate(slices) if row in rows]:
                own = range(slices[inside[0]] - rows.start, slices[inside[-1]] + 1 - rows.start, slices.step)
                pieces.append((inside, [min(row + 0.5, len(rows) - row - 0.5) ** 2 for row in own], source.read(own)))
        first = pieces[0][2].sinogram
        total, weights = first.new_zeros(2, len(slices), *first.shape[1:])
        faults = torch.full_like(total, 255, dtype=torch.uint8)
        for inside, ramp, part in pieces:
            weight = total.new_tensor(ramp)[:, None, None] * torch.where(part.all_faults() > 0, 1e-9, 1.0)
            total[inside] += weight * part.sinogram
            weights[inside] += weight
            faults[inside] = torch.minimum(faults[inside], part.all_faults())
        return Readings(total / weights, faults if faults.any() else None)
