"""Time the cone-beam projector and FDK beside RTK and mbirtorch, and measure how they scale.

python experiments/benchmarks/cone.py [rtk] [mbirtorch] [few] [scaling] [measured] [large]
"""

import argparse
import json
import math
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import psutil
import tifffile
import torch
from timing import best_times, in_new_process, peak_memory, print_table

import torchtomo as tt


def cone(size, views, **options):
    """Return a full turn onto a square detector, whose pixels are one voxel wide at the axis."""
    angles = 0.1 + np.arange(views) * math.tau / views
    return tt.ConeBeam(angles, size, size, 2.0, source_to_origin=3 * size, source_to_detector=6 * size, **options)


def laminography(size, views, degrees):
    """Return parallel rays that are so many degrees off the plane of the orbit."""
    a, tilt = 0.1 + np.arange(views) * math.tau / views, math.radians(degrees)
    back, along = (np.stack([x, y, 0 * a], 1) for x, y in [(np.sin(a), -np.cos(a)), (np.cos(a), np.sin(a))])
    rays, down = math.cos(tilt) * back - [0, 0, math.sin(tilt)], -math.sin(tilt) * back - [0, 0, math.cos(tilt)]
    return tt.VectorBeam3D(np.hstack([rays, 0 * rays, along, down]), size, size, "parallel")


def scan(beam):
    """Return a projector on a cube, a volume and its data."""
    A = tt.Projector(beam, tt.Grid((beam.n_bins,) * 3))
    x = tt.simulation.ball(0.3 * beam.n_bins, 0.5, centre=(3, -2, 1)).image(A.grid, oversample=1)
    return A, x, A(x)


def ours(A, x, b):
    return {"Forward": lambda: A(x), "Adjoint": lambda: A.T(b), "FDK": lambda: tt.fbp(A, b)}


def beside(peer, calls, A, x, b, compared=()):
    """Print our times beside a peer's, after checking that the results that should agree do."""

    def rows():
        for name, call in ours(A, x, b).items():
            results = {}
            times = best_times({"ours": call, peer: lambda name=name, kept=results: kept.update(last=calls[name]())})
            if name in compared and not (error := (call() - results["last"]).norm() / call().norm()) < 0.05:
                raise RuntimeError(f"{name} differs from {peer}'s by {error:.1%}, so the times do not compare.")
            yield name, times[peer], times["ours"], times[peer] / times["ours"]

    print_table([f"{len(x)}³, {A.n_views} views", f"{peer}, s", "torchtomo, s", "Speed-up"], rows())


def against_rtk(size, views):
    from rtk_peer import Rtk

    A, x, b = scan(cone(size, views))
    rtk = Rtk(A.beam, A.grid, torch.get_num_threads())
    calls = {"Forward": rtk.forward(x), "Adjoint": rtk.back(b), "FDK": rtk.fdk(b)}
    beside("RTK", calls, A, x, b, compared=("Forward", "FDK"))


def against_mbirtorch(size, views):
    try:
        import mbirtorch
    except ImportError:
        return print("\nmbirtorch is not installed.")
    A, x, b = scan(cone(size, views))
    distances = A.beam.source_to_detector, A.beam.source_to_origin
    model = mbirtorch.ConeBeamModel((views, size, size), A.beam.angles.numpy(), *distances)
    model.set_params(delta_det_channel=2.0, delta_det_row=2.0, delta_voxel=1.0, recon_shape=(size,) * 3, verbose=0)
    volume, data = x.permute(1, 2, 0).contiguous().numpy(), b.transpose(0, 1).contiguous().numpy()
    calls = {
        "Forward": lambda: model.forward_project(volume),
        "Adjoint": lambda: model.back_project(data),
        "FDK": lambda: model.recon_fdk(data),
    }
    beside("mbirtorch", calls, A, x, b)


def both_ways(A, x, b):
    """Return the seconds of a projection and of its adjoint."""
    return list(best_times({"forward": lambda: A(x), "adjoint": lambda: A.T(b)}, seconds=0.2).values())


def few_views(sizes, views=8):
    def cell(A, x, b):
        return " / ".join(f"{float(f'{1e3 * t:.3g}'):,g}" for t in both_ways(A, x, b))

    def rows():
        upright = [scan(cone(size, views, offset=1.3)) for size in sizes]
        yield "A cone with an offset", *(cell(*case) for case in upright)
        yield "The same, rolled by 0.5°", *(cell(*scan(cone(n, views, offset=1.3, roll=0.0087))) for n in sizes)
        for degrees in 30, 60:
            yield (
                f"Laminography, {degrees}° off the orbit",
                *(cell(*scan(laminography(n, views, degrees))) for n in sizes),
            )
        yield "The cone in float64", *(cell(A, x.double(), b.double()) for A, x, b in upright)

    print_table([f"{views} views, forward / adjoint, ms", *(f"{size}³" for size in sizes)], rows())


def memory(size, views):
    """Print the peak memory of a projection and its adjoint, the input and both results included, in their sizes."""

    def project(size, views):
        A, x = tt.Projector(cone(size, views), tt.Grid((size,) * 3)), torch.ones(size, size, size)
        A.T(A(x))

    project(32, 4)
    print(json.dumps(peak_memory(lambda: project(size, views)) / (4 * size**2 * (size + views))))


def scaling(size, views):
    few, many = (both_ways(*scan(cone(size, count))) for count in (views // 10, views))
    rows = [
        (f"Time for 10 times the views (from {size}³, {views // 10} views), {way}", more / less)
        for way, less, more in zip(("forward", "adjoint"), few, many, strict=True)
    ]
    peak = in_new_process(__file__, "--memory", size, views)
    rows.append((f"Peak memory of A.T(A(x)) at {size}³, {views} views, over volume plus projections", peak))
    print_table(["Measure", "Value"], rows)


def measured():
    """Find the geometry of the measured scans from their readings, and hold FDK against RTK's."""
    from objects import DATA
    from rtk_peer import Rtk

    def rows():
        for name in "molar", "cylinder":
            folder = DATA / "cone" / name
            known = tomllib.loads((folder / "geometry.toml").read_text())
            with tempfile.TemporaryDirectory() as bare:
                lines = (folder / "geometry.toml").read_text().splitlines()
                kept = [line for line in lines if not line.startswith(("axis_column", "roll"))]
                Path(bare, "geometry.toml").write_text("\n".join(kept).replace("angle_step = -", "angle_step = "))
                Path(bare, "projections.tif").symlink_to(folder / "projections.tif")
                steps = {step["step"]: step for step in tt.preprocess(tt.read_scan(bare, beam="cone")).steps}
            axis, roll = steps.get("axis", {}).get("bin", "centre"), steps.get("roll", {}).get("degrees", 0)
            sense = "right" if ("rotation" in steps) == (known["angle_step"] < 0) else "wrong"

            scan = tt.preprocess(tt.read_scan(folder, beam="cone"), pad=False)
            grid = scan.default_grid()
            ours = tt.fbp(tt.Projector(scan.beam, grid), scan.sinogram)
            theirs = Rtk(scan.beam, grid).fdk(scan.sinogram, short=name == "molar")()
            seen = tt.simulation.ball(0.47 * grid.shape[-1] * grid.pixel_size).image(grid) > 0
            correlation = torch.corrcoef(torch.stack([ours[seen], theirs[seen]]))[0, 1]
            yield name, f"{axis} ({known['axis_column']})", f"{roll} ({known['roll']})", sense, f"{correlation:.4f}"

    print_table(["Scan", "Axis, bin (reference)", "Roll, degrees (reference)", "Sense", "FDK with RTK's"], rows())


def large(size, views, memory):
    """FDK of a ball on the axis, from a file of counts to a TIFF, within a budget."""
    with tempfile.TemporaryDirectory() as folder:
        view = tt.simulation.ball(0.4 * size, 1 / size).project(cone(size, 1))[:, 0]
        counts = (50_000 * view.neg().exp()).round().numpy().astype("u2")
        np.lib.format.open_memmap(f"{folder}/scan.npy", "w+", "u2", (views, size, size))[:] = counts
        row = in_new_process(__file__, "--slabs", folder, memory)
    print_table(
        [f"{size}³, {views} views, {memory}", "Seconds", "Peak memory, GB", "Slabs", "Value / true"], [["FDK", *row]]
    )


def in_slabs(folder, memory):
    size, results = np.load(f"{folder}/scan.npy", mmap_mode="r").shape[-1], []
    distances = {"bin_size": 2.0, "source_to_origin": 3 * size, "source_to_detector": 6 * size}
    stated = {"layout": "views,slices,bins", "angles": "0:360", "flats": 50_000, "beam": "cone"}
    scan = tt.read_scan(f"{folder}/scan.npy", **stated, **distances)
    began, before = time.perf_counter(), psutil.Process().memory_info().rss
    peak = peak_memory(
        lambda: results.append(tt.reconstruct(scan, method="fbp", output=f"{folder}/out", memory=memory))
    )
    seconds, middle = time.perf_counter() - began, slice(3 * size // 8, 5 * size // 8)
    value = float(tifffile.memmap(f"{folder}/out/image.tif", mode="r")[size // 2, middle, middle].mean()) * size
    print(json.dumps([seconds, (before + peak) / 1e9, len(results[0].report["chunks"]), value]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help="rtk, mbirtorch, few, scaling, measured, large; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--memory", nargs=2, type=int, help=argparse.SUPPRESS)
    parser.add_argument("--slabs", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.slabs:
        return in_slabs(*options.slabs)
    if options.memory:
        return memory(*options.memory)
    size, views = (32, 60) if options.quick else (256, 180)
    tables = {
        "rtk": lambda: against_rtk(size, views),
        "mbirtorch": lambda: against_mbirtorch(size // 2, views),
        "few": lambda: few_views([16] if options.quick else [48, 128, 256]),
        "scaling": lambda: scaling(size, views),
        "measured": measured,
        "large": lambda: large(*((64, 60, "5MB") if options.quick else (1024, 360, "2GB"))),
    }
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()!r}; choose from {', '.join(tables)}")
    print(f"{torch.get_num_threads()} threads, float32")
    for name in options.tables or tables:
        tables[name]()


if __name__ == "__main__":
    main()
