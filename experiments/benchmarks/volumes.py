"""Whole volumes, from a file of raw counts to a TIFF: how the cost grows, and FBP beside algotom's.

    python experiments/benchmarks/volumes.py

Each job runs in a fresh process, after a job of two slices that loads the libraries and kernels. "Job" is the time from
opening the scan to the last byte on the disk, and "Process" is that of the whole process.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tifffile
from timing import print_table

PHOTONS, DARK, OFFSET = 20_000, 100, 3.0


def write_scan(path: Path, slices: int, size: int, views: int) -> np.ndarray:
    """Write the raw counts of a foam in the Data Exchange layout, and return its true image."""
    import torch

    import torchtomo as tt

    foam = tt.simulation.foam(0.42 * size, 4 / size, holes=40)
    beam = tt.ParallelBeam(torch.arange(views) * torch.pi / views, size, offset=OFFSET)
    mean = PHOTONS * np.exp(-foam.project(beam).numpy())
    noise = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, slices, size), "uint16")
        for view, row in enumerate(mean):
            data[view] = DARK + row + np.sqrt(row) * noise.standard_normal((slices, size), "float32")
        file["exchange/data_white"] = np.full((4, slices, size), DARK + PHOTONS, "uint16")
        file["exchange/data_dark"] = np.full((4, slices, size), DARK, "uint16")
        file["exchange/theta"] = np.arange(views) * 180 / views
    return foam.image(beam.default_grid(), oversample=2).numpy()


def ours(scan: Path, output: Path) -> None:
    """Run the command, which also finds the axis, looks for faults, and writes a report and a preview."""
    from torchtomo.cli import main

    if main(["reconstruct", str(scan), "--method", "fbp", "-o", str(output), "--quiet", "--no-log"]):
        sys.exit(1)


def algotom(scan: Path, output: Path) -> None:
    """Correct and reconstruct in chunks of 16 slices on all cores, with the axis given."""
    from algotom.prep.correction import flat_field_correction
    from algotom.rec.reconstruction import fbp_reconstruction

    output.mkdir()
    with h5py.File(scan) as file, (output / "image.tif").open("wb") as target:
        data, angles = file["exchange/data"], np.deg2rad(file["exchange/theta"])
        flat, dark = (np.mean(file[f"exchange/data_{name}"], 0, dtype="float32") for name in ("white", "dark"))
        _, slices, size = data.shape

        def images():
            for start in range(0, slices, 16):
                rows = slice(start, start + 16)
                sinograms = flat_field_correction(data[:, rows].astype("float32"), flat[rows], dark[rows])
                axis = (size - 1) / 2 - OFFSET
                chunk = fbp_reconstruction(sinograms, axis, angles, filter_name=None, gpu=False, ncore=os.cpu_count())
                yield from np.moveaxis(chunk, 1, 0).astype("float32")

        tifffile.imwrite(target, images(), shape=(slices, size, size), dtype="float32")
        target.flush()
        os.fsync(target.fileno())


def work(name: str, *scans: str) -> None:
    """Do the jobs, and print the last one's seconds and this process's peak memory in MB."""
    for scan in map(Path, scans):
        shutil.rmtree(scan.with_suffix(""), ignore_errors=True)
        start = time.perf_counter()
        {"torchtomo": ours, "algotom": algotom}[name](scan, scan.with_suffix(""))
    print(json.dumps([time.perf_counter() - start, peak_megabytes()]))


def peak_megabytes() -> float:
    # On Linux getrusage would count the parent's memory too, from before the exec.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(name: str, *scans: Path) -> tuple[float, float, float]:
    """Return the seconds of the last job, the seconds of the process, and its peak memory."""
    start = time.perf_counter()
    line = [sys.executable, __file__, "--work", name, *scans]
    job, memory = json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
    return job, time.perf_counter() - start, memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--views", type=int, default=720)
    parser.add_argument("--slices", type=int, default=128)
    parser.add_argument("--work", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(*options.work)

    with tempfile.TemporaryDirectory() as folder:
        few, many = options.slices // 4, 10 * (options.slices // 4)
        scans = {slices: Path(folder, f"{slices}.h5") for slices in (2, few, many, options.slices)}
        for slices, path in scans.items():
            truth = write_scan(path, slices, options.size, options.views)
        warm_up, scan = scans[2], scans[options.slices]

        rows = [[slices, *measure("torchtomo", warm_up, scans[slices])[::2]] for slices in (few, many)]
        rows.append(["ratio", *(large / small for small, large in zip(rows[0][1:], rows[1][1:], strict=True))])
        print_table(["Slices", "Job (s)", "Peak memory (MB)"], rows)

        rows = []
        for name in "algotom", "torchtomo":
            job, process, _ = measure(name, warm_up, scan)
            image = tifffile.imread(scan.with_suffix("") / "image.tif", key=options.slices - 1)
            rows.append([name, job, process, float(np.corrcoef(image.ravel(), truth.ravel())[0, 1])])
        rows.append(["ratio", rows[0][1] / rows[1][1], rows[0][2] / rows[1][2], ""])
        print_table([f"{options.slices} slices", "Job (s)", "Process (s)", "Correlation with the truth"], rows)


if __name__ == "__main__":
    main()
