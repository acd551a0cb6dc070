"""Score priors on objects that no training draws, against the same reconstruction without a prior.

    python experiments/learned/score.py --priors logs/learned/large --device cuda [ROW ...]

--priors is a folder with any of shapes.pt, shapes3d.pt, denoiser.pt and denoiser3d.pt. The shipped ones stand in for
the rest. The measured scans and the CAD models are in TORCHTOMO_DATA. The times are the device's: for those of two
cores, run the row `teaching` or `cad` there with --device cpu.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapes
import torch
import trimesh
from torch.nn import functional

import torchtomo as tt
from torchtomo import inspection, learned, simulation
from torchtomo.inspection.radiography import centred, fitted_beam
from torchtomo.learned.families import HELD_OUT

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import parts
from objects import DATA

Row = tuple[str, str, str, str]  # what was scored, without the prior, with it, and the time with it over that without


class Scorer:
    def __init__(self, priors: Path | None, device: str, size: int | None, count: int | None) -> None:
        self.priors, self.device, self.size, self.count = priors, device, size, count

    def discs(self) -> Iterator[Row]:
        """Discs of the family "lobes", from arcs with a view every half degree."""
        size = self.size or 256
        objects = learned.random_objects(self.count or 6, 4 * size, family="lobes", seed=1)
        for arc in 40, 30:
            angles = torch.arange(2 * arc + 1, dtype=torch.float64).deg2rad() / 2
            beam = tt.FanBeam(
                angles, round(1.1 * size), 1.35, source_to_origin=5.4 * size, source_to_detector=7.3 * size
            )
            fine, cases = tt.Projector(beam, tt.Grid((4 * size,) * 2, 0.25)), []
            for seed, labels in enumerate(objects.float()):
                b = simulation.harden(fine(labels.to(self.device) * 2.5 / size), 0.15)
                scan = tt.Scan(simulation.add_poisson_noise(b, 1e5, seed=seed), beam)
                cases.append(
                    parts.Part("", scan, tt.Grid((size, size)), functional.avg_pool2d(labels[None], 4)[0] > 0.5)
                )
            yield self._labels(f"{len(cases)} held-out discs, {size}², {arc}°", cases)

    def teaching(self) -> Iterator[Row]:
        """The measured teaching discs of HTC 2022."""
        cases = {}
        for name, scan, grid, truth in shapes.measured():
            cases.setdefault(name, []).append(parts.Part(name, scan, grid, truth))
        yield from (self._labels(f"Teaching discs, {name}", some[: self.count]) for name, some in cases.items())

    def cad(self) -> Iterator[Row]:
        """Aluminium parts, with a spectrum, blur, scatter and noise."""
        size, paths = self.size or 128, sorted((DATA / "cad").glob("*.stl"))[: self.count]
        for views in 4, 6:
            cases = []
            for model in (inspection.read_model(path, to="mm") for path in paths):
                scan = inspection.simulate_scan(model, fitted_beam(model, views, size=size))
                grid = scan.default_grid()
                cases.append(parts.Part("", scan, grid, voxels(model[0].transformed(centred(model)), grid)))
            yield self._labels(f"{len(cases)} CAD models, {size}³, {views} views", cases)

    def measured(self) -> Iterator[Row]:
        for name, views in [("molar", 4), ("bones", 8), ("cylinder", 15)][: self.count]:
            yield self._labels(f"The {name}, {views} views", [parts.measured(name, views)])

    def grey(self) -> Iterator[Row]:
        """Textured volumes of the held-out families, and the FDK of the molar's and the bones' full scans."""
        size = self.size or 128
        drawn = (
            learned.random_objects(1, 2 * size, family=name, materials=None, dims=3, seed=1, device=self.device)[0]
            for name in HELD_OUT[: self.count]
        )
        measured = (self._full_scan(name, 2 * size) for name in ("molar", "bones")[: self.count])
        for title, volumes in ("Held-out textures", list(drawn)), ("Volumes from measured scans", list(measured)):
            for views in 25, 50:
                without, with_it, ratio = np.mean([self._denoised(volume, views) for volume in volumes], 0)
                yield f"{title}, {size}³, {views} views", f"{without:.2f} dB", f"{with_it:.2f} dB", f"{ratio:.2f}"

    def speed(self) -> Iterator[Row]:
        size = self.size or 256
        volume = learned.random_objects(1, size, family="gears", materials=None, dims=3, device=self.device)[0]
        A, b = cone_scan(volume, size, 50)
        learned.pnp(A, b, prior=self._prior("denoiser", 3), iterations=1)  # which compiles the kernels
        without, with_it = timed(tt.tv, A, b)[1], timed(learned.pnp, A, b, prior=self._prior("denoiser", 3))[1]
        yield f"A grey volume, {size}³, 50 views", f"{without:.1f} s", f"{with_it:.1f} s", f"{with_it / without:.2f}"

    def _prior(self, kind: str, dims: int) -> str | Path:
        names = [f"{kind}3d.pt"] * (dims == 3) + [f"{kind}.pt"] * (dims == 2 or kind == "denoiser")
        return next((self.priors / name for name in names if self.priors and (self.priors / name).exists()), "learned")

    def _labels(self, title: str, cases: list[parts.Part]) -> Row:
        figures = np.zeros((len(cases), 2, 3))
        for part, pair in zip(cases, figures, strict=True):
            for row, prior in zip(pair, (False, self._prior("shapes", part.grid.ndim)), strict=True):
                labels, seconds = timed(
                    lambda part=part, prior=prior: part.reconstruct(prior=prior, device=self.device).labels.cpu()
                )
                row[:] = part.mcc(labels), part.wrong(labels), seconds
        (before, wrong, usual), (after, left, seconds) = figures.mean(0)
        change = f"{1 - left / max(wrong, 1):.0%} fewer wrong, at worst {np.diff(figures[..., 0]).min():+.3f}"
        return title, f"MCC {before:.3f}", f"{after:.3f}: {change}", f"{seconds / usual:.2f}"

    def _full_scan(self, name: str, size: int) -> torch.Tensor:
        part = parts.measured(name, None)
        volume = tt.reconstruct(part.scan, method="fbp", grid=part.grid, device=self.device).image.clamp(min=0)
        return functional.interpolate(volume[None, None] / volume.max(), (size,) * 3, mode="trilinear")[0, 0]

    def _denoised(self, fine: torch.Tensor, views: int) -> tuple[float, float, float]:
        """Return the PSNR of `tv` at its best weight, that of `pnp` at its default, and the ratio of their times."""
        A, b = cone_scan(fine, len(fine) // 2, views)
        truth, weight, scores, power = functional.avg_pool3d(fine[None], 2)[0], tt.solvers.tv_weight(A, b), {}, 0
        while True:  # climb in steps of √2
            for near in {power - 1, power, power + 1} - set(scores):
                volume, usual = timed(tt.tv, A, b, weight=weight * 2 ** (near / 2))
                scores[near] = float(tt.metrics.psnr(volume, truth, dims=3))
            if (best := max(scores, key=scores.get)) == power:
                break
            power = best
        volume, seconds = timed(learned.pnp, A, b, prior=self._prior("denoiser", 3))
        return scores[best], float(tt.metrics.psnr(volume, truth, dims=3)), seconds / usual


def timed(method, *arguments, **options) -> tuple[torch.Tensor, float]:
    began = time.perf_counter()
    result = method(*arguments, **options)
    float(result.sum())  # which waits for a GPU
    return result, time.perf_counter() - began


def cone_scan(volume: torch.Tensor, size: int, views: int) -> tuple[tt.Projector, torch.Tensor]:
    """Scan a cube of side 2 over a full turn with 100,000 photons a pixel. Return the projector for `size` voxels."""
    angles, pixels = torch.arange(views, dtype=torch.float64) * math.tau / views, round(1.5 * size)
    beam = tt.ConeBeam(angles, pixels, pixels, 4 / pixels, source_to_origin=5, source_to_detector=7)
    b = tt.Projector(beam, tt.Grid(volume.shape, 2 / len(volume)))(volume)
    return tt.Projector(beam, tt.Grid((size,) * 3, 2 / size)), simulation.add_poisson_noise(b, 1e5)


def voxels(mesh: tt.Mesh, grid: tt.Grid) -> torch.Tensor:
    """Return whether each voxel's centre is inside a closed mesh, by the crossings of its outline along each row."""
    (x, y, z), surface = (axis.numpy() for axis in grid.centres()), trimesh.Trimesh(mesh.vertices, mesh.faces)
    crossings = np.zeros((len(z), len(y), len(x) + 1), int)
    for counts, height in zip(crossings, z, strict=True):
        start, end = trimesh.intersections.mesh_plane(surface, [0, 0, 1], [0, 0, height]).transpose(1, 2, 0)
        rows, lines = np.nonzero((start[1] > y[:, None]) != (end[1] > y[:, None]))
        start, step = start[:, lines], (end - start)[:, lines]
        np.add.at(counts, (rows, np.searchsorted(x, start[0] + (y[rows] - start[1]) * step[0] / step[1])), 1)
    return torch.from_numpy(crossings.cumsum(-1)[..., :-1] % 2 == 1)


if __name__ == "__main__":
    names = [name for name in vars(Scorer) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--priors", type=Path)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--size", type=int, help="pixels along a side of the simulated objects")
    parser.add_argument("--count", type=int, help="objects in a row")
    options = vars(parser.parse_args())
    if unknown := set(rows := options.pop("rows") or names) - set(names):
        parser.error(f"there is no row {unknown.pop()}.")
    if options["priors"] and not any(options["priors"].glob("*.pt")):
        parser.error(f"{options['priors']} holds no prior.")
    warnings.simplefilter("ignore")
    print("| Objects | Without a prior | With it | Time with it over that without |\n|---|---|---|---|")
    with torch.no_grad():
        for row in (row for name in rows for row in getattr(Scorer(**options), name)()):
            print(f"| {' | '.join(row)} |", flush=True)
