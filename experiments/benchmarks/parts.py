"""The scans in space that the automatic method is measured on, each with its true labels."""

import math
import tomllib
from dataclasses import dataclass

import tifffile
import torch
from objects import DATA

import torchtomo as tt
from torchtomo import simulation

FAMILIES = {"bracket": simulation.bracket, "casting": simulation.casting, "lattice": simulation.lattice}


@dataclass(frozen=True)
class Part:
    """A scan, the grid and labels of its reference, and which voxels are scored."""

    name: str
    scan: tt.Scan
    grid: tt.Grid
    truth: torch.Tensor
    materials: int = 2
    scored: torch.Tensor | None = None
    phantom: simulation.Phantom | None = None

    def reconstruct(self, **options) -> tt.Reconstruction:
        return tt.reconstruct(self.scan, **{"materials": self.materials, "grid": self.grid} | options)

    def mcc(self, labels: torch.Tensor, least: int = 1) -> float:
        """Return the correlation of the labels from `least` up with those of the reference."""
        return float(tt.metrics.mcc(*((self._scored(each) >= least)[None] for each in (labels, self.truth))))

    def wrong(self, labels: torch.Tensor) -> int:
        return int(self._scored(labels != self.truth).sum())

    def predicted(self, result: tt.Reconstruction) -> float:
        """Return the expected over the true number of wrong voxels."""
        return float(self._scored(result.uncertainty).sum()) / max(1, self.wrong(result.labels))

    def _scored(self, volume: torch.Tensor) -> torch.Tensor:
        return volume.flatten() if self.scored is None else volume[self.scored]


def measured(name: str, views: int, own: bool = False) -> Part:
    """Return the molar, the bones or the cylinder from some views of its full scan, or from its `own` exposure.

    An own exposure is told only the scanner's distances and its angles.
    """
    folder = DATA / "cone" / name
    known = tomllib.loads((folder / (f"geometry_{views}.toml" if own else "geometry.toml")).read_text())
    reference = tomllib.loads((folder / "geometry.toml").read_text())["reference"]
    counts = torch.from_numpy(tifffile.imread(folder / known["projections"]).astype("f4"))
    options = {key: known[key] for key in ("source_to_origin", "source_to_detector", "unit")}
    if not own:
        options |= {"axis": known["axis_column"], "central_row": known["central_row"], "roll": known["roll"]}
    angles = torch.deg2rad(known["first_angle"] + known["angle_step"] * torch.arange(len(counts), dtype=torch.float64))
    scan = tt.read_scan(
        folder / known["projections"], beam="cone", angles=angles, bin_size=known["pixel_size"], **options
    )
    truth, scored = (
        torch.from_numpy(tifffile.imread(folder / f"{file}.tif")) for file in ("reference_labels", "scoring_mask")
    )
    grid = tt.Grid(tuple(reference["shape"]), reference["voxel_size"])
    scan = tt.preprocess(scan, views=None if own else views)
    return Part(name, scan, grid, truth, 3 if name == "molar" else 2, scored > 0)


def simulated(
    family: str,
    views: int,
    *,
    size: int = 128,
    seed: int = 0,
    cone: bool = True,
    photons: float = 2e4,
    hardening: float = 0.15,
) -> Part:
    """Return a part from exact chords, with four rays to a detector pixel, beam hardening and counting noise."""
    phantom, grid = FAMILIES[family](0.48 * size, 3 / size, seed=seed), tt.Grid((size,) * 3)
    angles = torch.arange(views, dtype=torch.float64) * math.pi / views
    if cone:
        fine = tt.ConeBeam(angles, 2 * size, 2 * size, source_to_origin=3 * size, source_to_detector=6 * size)
    else:
        cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
        vectors = [sin, -cos, zero, zero, zero, zero, cos / 2, sin / 2, zero, zero, zero, zero - 1 / 2]
        fine = tt.VectorBeam3D(torch.stack(vectors, 1), 2 * size, 2 * size, "parallel")
    transmitted = simulation.harden(phantom.project(fine), hardening).neg().exp()
    b = -transmitted.unflatten(2, (size, 2)).unflatten(0, (size, 2)).mean((1, 4)).log()
    beam = fine.binned(2, 2) if cone else tt.ParallelBeam(angles, size)
    scan = tt.Scan(simulation.add_poisson_noise(b, photons, seed=seed), beam)
    truth = (phantom.image(grid) > 0).to(torch.uint8)
    return Part(family, scan, grid if cone else tt.Grid((size, size)), truth, phantom=phantom)
