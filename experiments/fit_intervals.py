"""Fit `IntervalTuning` on simulated parts, or count how many of its intervals hold the truth on other parts.

    python experiments/fit_intervals.py {fit,check} [--dims 2 3] [--keep FOLDER]

The volumes are castings with pores, brackets and lattices at 96³, from 6, 8 or 12 cone-beam views. The slices are
discs with holes and foams at 128², from 8 to 24 parallel views. All are beam-hardened and noisy, and their true sizes
are those of their solids and ellipses. "fit" uses the seeds from 100, and "check" those from 200.
"""

import argparse
import math
import sys
import warnings
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import torch

import torchtomo as tt
from torchtomo import simulation
from torchtomo.pipeline.products.measurements import INTERVALS, IntervalTuning, measure

sys.path.insert(0, str(Path(__file__).parent / "benchmarks"))
import parts
from timing import print_table

SEEDS = {"fit": {2: range(100, 128), 3: range(100, 112)}, "check": {2: range(200, 220), 3: range(200, 240)}}
UNIT_SIZES = {"Ellipse": math.pi, "Ellipsoid": 4 * math.pi / 3, "Cylinder": 2 * math.pi, "Box": 8}


def scanned(dims: int, seed: int) -> tuple[simulation.Phantom, tt.Scan, tt.Grid]:
    photons = (2e4, 5e3, 1e5, 2e4, 5e4)[seed % 5]
    if dims == 3:
        family = ("casting", "bracket", "casting", "lattice")[seed % 4]
        part = parts.simulated(family, (6, 8, 12)[seed % 3], size=96, seed=seed, photons=photons)
        return part.phantom, part.scan, part.grid
    family, views = [(simulation.disc_with_holes, 8), (simulation.foam, 16)][seed % 2]
    phantom = family(58.0, 0.02, holes=(6, 20)[seed % 2], seed=seed)
    fine = tt.ParallelBeam(torch.arange(views := views + 4 * (seed % 3)) * torch.pi / views, 512, 0.25)
    b = -simulation.harden(phantom.project(fine), 0.15).neg().exp().unflatten(1, (128, 4)).mean(2).log()
    scan = tt.Scan(simulation.add_poisson_noise(b, photons, seed=seed), tt.ParallelBeam(fine.angles, 128))
    return phantom, scan, tt.Grid((128, 128))


def solved(dims: int, seed: int, keep: Path | None) -> tuple[simulation.Phantom, tt.Reconstruction]:
    phantom, scan, grid = scanned(dims, seed)
    output = keep and keep / f"{dims}d-{seed}"
    if output and (output / "report.json").exists():
        return phantom, tt.Reconstruction.load(output)
    return phantom, tt.reconstruct(scan, materials=2, grid=grid, output=output)


def size_of(shape) -> float:
    return UNIT_SIZES[type(shape).__name__] * math.prod(shape.axes)


def judge(phantom: simulation.Phantom, result: tt.Reconstruction, tuning: IntervalTuning) -> dict[str, list]:
    """Return whether each interval holds the truth, by the constant that widens it, and what became of the pores."""
    material, porosity, *found = measure(result._stacks(), result.report, tuning=tuning)
    solid = sum(math.copysign(size_of(shape), shape.value) for shape in phantom.ellipses)
    pores = [shape for shape in phantom.ellipses if shape.value < 0 and type(shape).__name__.startswith("Ellips")]
    void = sum(map(size_of, pores))
    held = {"material": [material.size_low <= solid <= material.size_high], "region": [], "centre": [], "exists": []}
    if pores:  # a part without any would flatter the figure
        held["porosity"] = [porosity.size_low <= void / (solid + void) <= porosity.size_high]
    for row in (row for row in found if row.kind == "pore"):
        places = [(row.x_low, row.x_high), (row.y_low, row.y_high), (row.z_low, row.z_high)][: result.labels.ndim]
        distances = [math.dist(np.mean(places, 1), pore.centre) / max(*pore.axes, 2) for pore in pores]
        pore = pores.pop(int(np.argmin(distances))) if min(distances, default=math.inf) < 1 else None
        held["exists"].append((row.probability, pore is not None))
        held["region"].append(row.size_low <= (size_of(pore) if pore else 0) <= row.size_high)
        held["centre"] += (
            [low <= at <= high for (low, high), at in zip(places, pore.centre, strict=True)] if pore else []
        )
    return held | {"missed": [size_of(pore) / (solid + void) for pore in pores]}


def pooled(runs: list, tuning: IntervalTuning) -> dict[str, list]:
    judged = [judge(*run, tuning) for run in runs]
    names = "material", "porosity", "region", "centre", "exists", "missed"
    figures = {name: [value for each in judged for value in each.get(name, [])] for name in names}
    return figures | {"missed_porosity": [sum(each["missed"]) for each in judged if "porosity" in each]}


def fit(runs: list) -> dict[str, float]:
    """Bisect for the constants at which 90% of the intervals hold. Each widens its own kind alone."""
    missed = float(np.median(pooled(runs, INTERVALS)["missed_porosity"]))
    bounds = {field.name: [0.02, 8.0] for field in fields(IntervalTuning) if field.name != "missed_porosity"}
    for _ in range(7):
        tried = {name: math.sqrt(low * high) for name, (low, high) in bounds.items()}
        tuning = replace(INTERVALS, missed_porosity=(missed,) * 2, **{n: (v, v) for n, v in tried.items()})
        held = pooled(runs, tuning)
        for name, value in tried.items():
            bounds[name][int(np.mean(held[name]) >= 0.9)] = value
    return {name: high for name, (_, high) in bounds.items()} | {"missed_porosity": missed}


def check(runs: list) -> list[str]:
    held = pooled(runs, INTERVALS)
    cells = [f"{np.mean(held[name]):.0%} of {len(held[name])}" for name in ("material", "porosity", "region", "centre")]
    stated, exists = np.array(held["exists"]).T
    for chosen in stated >= 0.9, stated < 0.9:
        cells.append(f"{exists[chosen].mean():.0%} of {chosen.sum()}, stated {stated[chosen].mean():.0%}")
    return [*cells, f"{len(held['missed'])} of {len(held['missed']) + int(exists.sum())}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=list(SEEDS))
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 3], choices=[2, 3])
    parser.add_argument("--keep", type=Path, help="a folder to keep the results in, and to take them from")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    runs = {dims: [solved(dims, seed, options.keep) for seed in SEEDS[options.task][dims]] for dims in options.dims}
    if options.task == "fit":
        for dims, each in runs.items():
            print(f"{dims}D:", {name: float(f"{value:.2g}") for name, value in fit(each).items()})
        return
    intervals = ["Material", "Porosity", "A pore's size", "Its coordinates"]
    header = ["Parts", *intervals, "Real, of the pores over 0.9", "Of the others", "Pores missed"]
    print_table(header, ([f"{len(each)} in {dims}D", *check(each)] for dims, each in runs.items()))


if __name__ == "__main__":
    main()
