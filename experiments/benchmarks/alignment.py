"""What preprocessing does to the geometry of scans that are right, and of scans with one fault each.

python experiments/benchmarks/alignment.py [--first SEED] [--count N] [--list] [FAULT ...]

The error of a geometry is the furthest that it puts a point of the object's rim from its true place on the detector,
in bins. Seeds under 2000 were used for tuning.
"""

import argparse
import math
import time
import warnings
from dataclasses import replace

import numpy as np
import torch

import torchtomo as tt
from torchtomo import simulation as sim

FAULTS = ("none", "axis", "half fan", "roll", "central row", "reversed", "span", "closing view", "transposed")
CONES_ONLY = ("roll", "central row", "transposed")


def solid(rng, radius, is_round):
    seed, value = int(rng.integers(1000)), 1.6 / radius
    if is_round:
        tube = [sim.Cylinder(value, (0.8 * radius, 0.8 * radius, 0.6 * radius))]
        return [
            sim.ball(0.9 * radius, value),
            sim.ball(0.8 * radius, value) + sim.ball(0.2 * radius, -value, centre=rng.uniform(-0.3, 0.3, 3) * radius),
            sim.ball(0.6 * radius, value, centre=rng.uniform(-0.2, 0.2, 3) * radius),
            sim.Phantom(tube),
            sim.Phantom([*tube, sim.Cylinder(-value, (0.6 * radius, 0.6 * radius, 0.6 * radius))]),
            sim.Phantom([sim.Cylinder(value, (0.7 * radius, 0.7 * radius, 3 * radius))]),
        ][rng.integers(6)]
    part = [sim.bracket, sim.casting, sim.lattice][rng.integers(3)](radius, value, seed=seed)
    pin = sim.ball(0.12 * radius, 4 * value, centre=rng.uniform(-0.4, 0.4, 3) * radius)
    holder = sim.Phantom([sim.Cylinder(value / 3, (radius / 4, radius / 4, radius), (0, 0, -1.7 * radius))])
    return [part, part, part + pin, part + holder][rng.integers(4)]


def flat(rng, radius, is_round):
    seed, value = int(rng.integers(1000)), 1.2 / radius
    if is_round:
        centre = rng.uniform(-0.1, 0.1, 2) * radius * rng.integers(2)
        disc = sim.disc(0.85 * radius, value, centre=centre)
        return disc + sim.disc(0.7 * radius, -value * rng.integers(2), centre=centre)
    plate = sim.Phantom([sim.Ellipse(value, (0.85 * radius, 0.55 * radius), (0.1 * radius, 0.0), rng.uniform(0, 3))])
    pin = sim.disc(0.1 * radius, 4 * value, centre=rng.uniform(-0.4, 0.4, 2) * radius)
    holes = sim.disc_with_holes(radius, value, seed=seed)
    return [holes, sim.foam(radius, value, seed=seed), sim.shepp_logan(radius, 4 * value), plate + pin][rng.integers(4)]


def draw(seed, fault):
    """Return a scan as it is told, its true beam, and its object's radius."""
    rng = np.random.default_rng([seed, FAULTS.index(fault)])
    is_cone = fault in CONES_ONLY or rng.random() < 0.6
    bins = int(rng.choice([48, 64, 96] if is_cone else [96, 160, 256]))
    views, degrees = int(rng.choice([6, 8, 12, 20, 36, 60, 120])), rng.choice([180, 220, 360, 360])
    if fault == "none" and rng.random() < 0.1:
        degrees = rng.choice([60, 120])
    radius = bins / 2 * (rng.uniform(1.1, 1.5) if rng.random() < 0.2 else rng.uniform(0.55, 0.9))
    offset = 0.0
    if fault == "half fan" or (fault == "none" and rng.random() < 0.12):
        views, degrees = max(views, 24) + int(rng.integers(2)), 360
        offset = rng.choice([-1, 1]) * rng.uniform(0.25, 0.38) * bins
        radius = rng.uniform(0.7, 0.9) * (bins / 2 + abs(offset))
    if fault in ("closing view", "span"):
        views, degrees = (min(views, 36), 360) if fault == "closing view" else (max(views, 20), degrees)
    angles = torch.arange(views, dtype=torch.float64) * math.radians(degrees) / views
    lengths = {"source_to_origin": (near := rng.uniform(2.5, 6) * bins), "source_to_detector": 2 * near}
    if is_cone:
        rows = bins if fault == "transposed" else int(bins * rng.choice([0.6, 0.8, 1.0]))
        told = tt.ConeBeam(angles, rows, bins, 2.0, offset=2 * offset, **lengths)
    elif fault == "reversed" or rng.random() < 0.5:
        told = tt.FanBeam(angles, bins, 2.0, offset=2 * offset, **lengths)
    else:
        told = tt.ParallelBeam(angles, bins, offset=offset)
    sign = rng.choice([-1, 1])
    changes = {
        "axis": {"offset": sign * rng.uniform(0.02, 0.05) * bins * told.bin_size},
        "roll": {"roll": sign * math.radians(rng.uniform(1.5, 4))},
        "central row": {"row_offset": sign * rng.uniform(0.15, 0.3) * bins * 2},
        "reversed": {"angles": -angles},
        "span": {"angles": (1 + sign * 0.02) * angles},
        "closing view": {"angles": angles * views / (views - 1)},
    }
    true = replace(told, **changes.get(fault, {}))
    told = replace(told, offset=0.0) if fault == "half fan" else told
    part = (solid if is_cone else flat)(rng, radius, fault == "none" and rng.random() < 0.4)
    b = part.project(true.raised(-true.row_offset / 2) if is_cone else true)
    b = sim.harden(b, strength) if (strength := rng.choice([0, 0.1, 0.3])) else b
    b = sim.add_poisson_noise(b, float(rng.choice([3e3, 3e4, 3e5])), seed=seed).float()
    return tt.Scan(b.permute(2, 1, 0) if fault == "transposed" else b, told), true, min(radius, bins / 2 + abs(offset))


def rim(beam, radius, like):
    """Return the bin and row of points on a cylinder in each view, with the middle of the detector at z = 0."""
    if beam.ndim == 2:
        lengths = {name: getattr(beam, name, 1e9) for name in ("source_to_origin", "source_to_detector")}
        beam = tt.ConeBeam(beam.angles, 1, beam.n_bins, beam.bin_size, offset=beam.offset, **lengths)
    beam = replace(beam, height=-beam.row_offset / beam.magnification)
    around = torch.arange(12, dtype=torch.float64) * math.tau / 12
    heights = [-0.6, 0.6] if like.ndim == 3 else [0.0]
    points = torch.cat([0.8 * radius * torch.stack([around.cos(), around.sin(), z + 0 * around], 1) for z in heights])
    places = beam.matrices() @ torch.cat([points, torch.ones(len(points), 1)], 1).T
    return places[:, :2] / places[:, 2:]


def trial(seed, fault):
    """Return the error before and after, whether the scan was doubted, the time, and a description."""
    scan, true, radius = draw(seed, fault)
    start = time.process_time()
    done = tt.preprocess(scan, pad=False, check_geometry=True if fault in ("reversed", "transposed") else None)
    seconds = time.process_time() - start
    before, after = (
        float((rim(one.beam, radius, true) - rim(true, radius, true)).norm(dim=1).max()) for one in (scan, done)
    )
    after += sum(step.get("bins", 0) + step.get("rows", 0) for step in done.steps if step["step"][0] == "v")
    if (fault == "transposed") != any(step["step"] == "layout" for step in done.steps):
        after = math.inf
    before = math.inf if fault == "transposed" else before
    steps = [list(step.values())[:3] for step in done.steps]
    words = (
        f"{type(true).__name__} {true.shape} over {abs(true.angles[-1]).rad2deg():.0f}°, radius {radius:.0f}: {steps}"
    )
    return before, after, any("kept as stated" in one for one in done.warnings), seconds, words


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", default=FAULTS)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--count", type=int, help="by default 100 right scans, and 20 with each fault")
    parser.add_argument("--list", action="store_true", help="list the scans that are doubted or half a bin off")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    trial(0, "roll")
    print("| Fault | Scans | Within half a bin | Within a bin | Made worse | Doubted | Median error | Seconds |")
    print("|---" * 8 + "|")
    for fault in given.faults:
        seeds = range(given.first, given.first + (given.count or (100 if fault == "none" else 20)))
        rows = [trial(seed, fault) for seed in seeds]
        before, after, doubted, seconds = np.array([row[:4] for row in rows]).T
        counts = (after < 0.5, after < 1, after > before + 0.25, doubted)
        figures = " | ".join(str(int(count.sum())) for count in counts)
        print(f"| {fault} | {len(rows)} | {figures} | {np.median(after):.2f} | {seconds.mean():.2f} |", flush=True)
        for seed, row in zip(seeds, rows, strict=True):
            if given.list and (row[1] >= 0.5 or row[2]):
                print(f"    {seed}: {row[0]:.2f} -> {row[1]:.2f}{', doubted' * row[2]}; {row[4]}", flush=True)


if __name__ == "__main__":
    main()
