"""Reproduce Barbuzza, Vénere and Clausse, "Tomographic reconstruction using heuristic Monte Carlo methods".

The 3D object is the measured scan in $TORCHTOMO_DATA/rod (by default ../shared/data/rod), or else a simulated part.
"""

import itertools
import math
import os
import time
import timeit
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from common import ROOT, Run, panels
from matplotlib.figure import Figure

import torchtomo as tt
from torchtomo.metrics import rmse
from torchtomo.simulation import Ellipse, Phantom, add_poisson_noise, disc

ANGLES = torch.tensor([0, 30, 60, 75, 90, 105, 120, 150], dtype=torch.float64).deg2rad()
# The paper gives the eccentricities alone, so these are like phantoms. The grid spans [-1, 1]².
ELLIPSES = {
    f"{filling} {e}": Phantom([Ellipse(1.0, (0.7, 0.7 * math.sqrt(1 - e**2)), gradient=(slope, 0))])
    for filling, slope in (("flat", 0), ("graded", 1))
    for e in (0.3, 0.5, 0.7)
}
GROUP = (
    Phantom([Ellipse(1.0, (0.4, 0.2), (-0.3, 0.4), 0.5), Ellipse(0.6, (0.15, 0.35), (0.5, 0.2))])
    + disc(0.3, 1.4, centre=(-0.1, -0.45))
    + disc(0.15, -1.4, centre=(-0.1, -0.45))
)
PHANTOMS = ELLIPSES | {"group": GROUP}
FROM_EMPTY = "flat 0.5", "group", "flat 0.7", "graded 0.3"  # the first two chose the even levels


@cache
def projector(size: int, bins: int) -> tt.Projector:
    return tt.Projector(tt.ParallelBeam(ANGLES, bins, 2 / bins), tt.Grid((size, size), 2 / size))


def scan(names: list[str], size: int, bins: int) -> tuple[tt.Projector, torch.Tensor, torch.Tensor]:
    """The phantoms form a batch. Their pixels are projected, so that zero error is within reach on every grid."""
    A = projector(size, bins)
    truth = torch.stack([PHANTOMS[name].image(A.grid) for name in names])
    return A, A(truth), truth


def residual(energies: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """Return ‖A x - b‖ / ‖b‖ in percent."""
    return 100 * (energies / b.square().sum((-2, -1))).sqrt()


def reconstructions(run: Run) -> None:
    A, b, truth = scan(list(PHANTOMS), *run.pick((256, 512), (16, 32)))
    early = run.pick(45_000, 200)
    stages = {
        "start": tt.metropolis(A, b, evaluations=0, chains=1),
        f"{early:,} steps": tt.metropolis(A, b, evaluations=early, chains=1, seed=run.seed),
        "20 steps a pixel": tt.metropolis(A, b, chains=1, seed=run.seed, callbacks=run.log("phantoms")),
    }
    columns = {f"Residual (%), {name}": residual(chains.errors[0], b) for name, chains in stages.items()}
    columns |= {f"RMSE, {name}": rmse(chains.mean, truth) for name, chains in stages.items()}
    columns["RMSE, reconstruct"] = rmse(torch.stack([run.reconstruct(A, one).image for one in b]), truth)
    run.table("One chain from 8 views", ["Phantom", *columns], zip(PHANTOMS, *columns.values(), strict=True))
    images = dict(zip(PHANTOMS, truth, strict=True))
    for stage, chains in list(stages.items())[1:]:
        images |= {f"{name}, {stage}": x for name, x in zip(PHANTOMS, chains.mean, strict=True)}
    run.images("phantoms", images, columns=len(PHANTOMS), vmin=0, vmax=2)


def moves(run: Run) -> None:
    A, b, truth = scan(list(ELLIPSES), *run.pick((256, 512), (16, 32)))
    switch = run.pick(45_000, 300)
    options = {"switch": switch, "evaluations": 30 * switch, "report_every": switch // 3, "seed": run.seed}
    figure, (axis,) = panels(size=(6.4, 3.6))
    rows = []
    for mutation, style in (("assignment", "--"), ("negotiation", "-")):
        for sampling, colour in (("fixed", "C0"), ("sequential", "C1"), ("mixed", "C2")):
            history = tt.History()
            callbacks = [history, *run.log(f"moves/{mutation}/{sampling}")]
            chains = tt.metropolis(A, b, mutation=mutation, sampling=sampling, callbacks=callbacks, **options)
            curve, accepted = residual(history["error"], b).mean((1, 2)), 100 * history["acceptance_rate"][:3].mean()
            axis.loglog(history.iterations, curve, colour + style, label=f"{mutation}, {sampling}")
            rows.append([mutation, sampling, accepted, *curve[[2, 14, -1]], rmse(chains.images, truth).mean()])
    axis.set(xlabel="steps", ylabel="residual (%)")
    figure.legend(loc="outside right", fontsize=8)
    marks = (f"Residual (%) at {times * switch:,}" for times in (1, 5, 30))
    header = ["Mutation", "Sampling", f"Accepted (%) of the first {switch:,}", *marks, "RMSE"]
    run.table("Mutation and sampling: means over the six ellipses", header, rows)
    run.save("moves", figure)


def budget(steps: float, multigrid: bool | int) -> dict[str, Any]:
    """Return the options for so many steps. A multigrid with a number of coarse levels shares them out evenly."""
    even = [round(steps) // (multigrid + 1)] * (multigrid + 1)
    return {"multigrid": multigrid, "evaluations": round(steps) if isinstance(multigrid, bool) else even}


def cost(
    run: Run, A: tt.Projector, b: torch.Tensor, goal: float, multigrid: bool | int, **options: object
) -> tuple[float, float]:
    """Return the steps and the CPU seconds of the shortest run that ends at a residual of `goal` percent.

    Schedules stretch over the budget, so each budget is a run of its own. The matrices are built by then. Both
    figures are NaN if 200 steps a pixel are not enough.
    """
    pixels = math.prod(A.grid.shape)
    for power in itertools.count(0, run.pick(0.25, 2)):
        steps = round(max(pixels / 256, 128) * 2**power)
        if steps > 200 * pixels:
            return math.nan, math.nan
        chain = partial(tt.metropolis, A, b, chains=1, seed=run.seed, **budget(steps, multigrid), **options)
        if residual(chain().errors.sum(), b.flatten(0, -2)) <= goal:
            return float(steps), min(timeit.repeat(chain, timer=time.process_time, number=1, repeat=run.pick(5, 1)))


RACE = ["Plain steps", "Multigrid steps", "Gain in steps", "Plain ms", "Multigrid ms", "Gain in time"]


def race(
    run: Run, A: tt.Projector, b: torch.Tensor, goal: float, multigrid: bool | int = True, **options: object
) -> list[float]:
    (steps, seconds), (fewer, shorter) = (cost(run, A, b, goal, on, **options) for on in (False, multigrid))
    return [steps, fewer, steps / fewer, 1000 * seconds, 1000 * shorter, seconds / max(shorter, 1e-9)]


def multigrid(run: Run) -> None:
    sizes, rows = run.pick([16, 32, 64, 128, 256, 512], [16, 32]), []
    figure, axes = panels(2)
    for name, goal in run.pick(itertools.product(("flat 0.5", "group"), (1.0, 0.2)), [("group", 5.0)]):
        results = [race(run, *scan([name], size, size)[:2], goal) for size in sizes]
        rows += [[name, goal, f"{size}²", *result] for size, result in zip(sizes, results, strict=True)]
        for axis, gain in zip(axes, ("Gain in steps", "Gain in time"), strict=True):
            axis.loglog(sizes, [result[RACE.index(gain)] for result in results], "o-", label=f"{name}, to {goal}%")
            axis.set(xlabel="pixels a side", title=gain)
            axis.set_xticks(sizes, sizes)
    for axis in axes:
        axis.set_yticks(gains := [0.1, 0.2, 0.5, 1, 2, 5, 10], gains)
        axis.minorticks_off()
        axis.axhline(1, color="grey", linewidth=0.5)
    axes[0].legend(fontsize=8)
    run.table("Multigrid against plain, to an equal residual", ["Phantom", "Residual (%)", "Grid", *RACE], rows)
    run.save("multigrid", figure)


def from_empty(run: Run) -> None:
    """The paper does not say how a chain starts. By default it is flat, which leaves the coarse levels less to do."""
    goal, size, rows = run.pick(1.0, 5.0), run.pick(512, 32), []
    choices = {"default": (True, "mixed"), "even": (run.pick(4, 2), "fixed")}
    for name, (choice, (levels, sampling)) in itertools.product(FROM_EMPTY, choices.items()):
        A, b, truth = scan([name], size, size)
        options = {"x0": 0.0, "sampling": sampling}
        figures = race(run, A, b, goal, levels, **options)
        seconds, errors = [], []
        for steps, on in zip(figures[:2], (False, levels), strict=True):
            ten = partial(tt.metropolis, A, b, chains=10, seed=run.seed, **budget(steps, on), **options)
            errors.append(rmse(ten().images, truth).mean())
            seconds.append(min(timeit.repeat(ten, timer=time.process_time, number=1, repeat=run.pick(3, 1))))
        rows.append([name, choice, *figures, seconds[0] / max(seconds[1], 1e-9), *errors])
    header = ["Phantom", "Levels", *RACE, "Gain in time for 10 chains", "Plain RMSE", "Multigrid RMSE"]
    run.table(f"The same at {size}² and {goal:g}%, from an empty image", header, rows)


def averages(run: Run) -> None:
    names, counts = ["flat 0.5", "graded 0.5", "group"], (1, 2, 4, 6, 8, 10)
    A, b, truth = scan(names, *run.pick((256, 512), (16, 32)))
    rows, images = [], {}
    for method, on in (("plain", False), ("multigrid", True)):
        chains = tt.metropolis(A, b, multigrid=on, chains=10, seed=run.seed, callbacks=run.log(f"averages/{method}"))
        means = torch.stack([chains.images[:count].mean(0) for count in counts], 1)
        rows += [[method, name, *rmse(x, exact) ** 2] for name, x, exact in zip(names, means, truth, strict=True)]
        images |= {f"{method}, mean of {count}": x for count, x in zip(counts, means[-1], strict=True)}
    run.table("Mean square error of the average of so many chains", ["Method", "Phantom", *map(str, counts)], rows)
    run.images("averages", images, columns=len(counts), vmin=0, vmax=2)


def radiographs(run: Run) -> tuple[str, tt.Scan, tt.Grid]:
    """Return the name of a 3D object, a scan of it over half a turn in steps of 2°, and a grid that holds it."""
    rod = Path(os.environ.get("TORCHTOMO_DATA", ROOT.parent / "shared" / "data")) / "rod"
    if rod.is_dir():
        dense = tt.preprocess(tt.read_scan(rod), **run.pick({}, {"slices": "70:120:10", "binning": 4}))
        return "The measured rod", dense, dense.default_grid(run.pick(112, 28))
    slices, bins = run.pick((96, 128), (5, 32))
    beam = tt.ParallelBeam(torch.arange(90, dtype=torch.float64) * math.pi / 90, bins, 2 / bins)
    # A socket: a sleeve with a collar, around a dense pin that leans.
    parts = (
        disc(0.75 if 0.6 < z < 0.8 else 0.6, 0.6) + disc(0.4, -0.6) + disc(0.12, 3.0, centre=(0.4 * z - 0.2, 0))
        for z in torch.linspace(0, 1, slices).tolist()
    )
    b = add_poisson_noise(torch.stack([part.project(beam) for part in parts]), 100_000, seed=run.seed)
    return "A simulated part", tt.Scan(b, beam), beam.default_grid()


def view(volumes: dict[str, torch.Tensor], thresholds: torch.Tensor) -> Figure:
    """Draw the dense material whole, and the lighter one with a quarter cut away."""
    figure = Figure((3.4 * len(volumes), 3.8), layout="constrained")
    for place, (title, volume) in enumerate(volumes.items(), 1):
        labels, (slices, rows, cols) = torch.bucketize(volume.contiguous(), thresholds), volume.shape
        labels[:, rows // 3 :, cols // 3 :] *= labels[:, rows // 3 :, cols // 3 :] == 2
        solid = torch.nn.functional.avg_pool3d((labels > 0).float()[None], 3, 1, 1)[0]
        z, y, x = ((labels > 0) & (solid < 1)).nonzero().T
        normals = -torch.nn.functional.normalize(torch.stack(torch.gradient(solid), -1)[z, y, x], dim=1)
        light = 0.65 + 0.35 * normals @ torch.tensor([-0.7, 0.7, 0.1])
        colours = torch.tensor([[0.6, 0.75, 0.95], [1.0, 0.55, 0.1]])[labels[z, y, x] - 1] * light[:, None]
        axis = figure.add_subplot(1, len(volumes), place, projection="3d")
        axis.scatter(x, -y, -z, c=colours.numpy(), s=(250 / cols) ** 2, marker="s", linewidths=0, depthshade=False)
        axis.set(title=title, xlim=(0, cols), ylim=(-rows, 0), zlim=(-slices, 0), xticks=[], yticks=[], zticks=[])
        axis.set_box_aspect((cols, rows, slices))
    return figure


def deviations(A: tt.Projector, b: torch.Tensor, x: torch.Tensor, reference: torch.Tensor) -> list[torch.Tensor]:
    """Return the residual and the distance from the reference, both in percent."""
    return [100 * (A(x) - b).norm() / b.norm(), 100 * (x - reference).norm() / reference.norm()]


def volume(run: Run) -> None:
    name, dense, grid = radiographs(run)
    reference = tt.fbp(tt.Projector(dense.beam, grid), dense.sinogram)
    views = (dense.beam.angles - dense.beam.angles[0] - ANGLES[:, None]).abs().argmin(1)
    A, b = tt.Projector(dense.beam[views], grid), dense.sinogram[:, views]
    # The outermost bins see air, and so give the noise that the support filter must allow for.
    options = {"zero_tolerance": 3 * b[..., [0, 1, -2, -1]].std().item()}
    options["ignore"] = None if dense.ignore is None else dense.ignore[:, views]
    volumes = {"FBP, 8 views": tt.fbp(A, b)}
    for method, on in (("plain", False), ("multigrid", True)):
        callbacks = run.log(f"volume/{method}", reference=reference)
        chains = tt.metropolis(A, b, multigrid=on, chains=10, seed=run.seed, callbacks=callbacks, **options)
        volumes[f"{method}, 8 views"] = chains.mean
    thresholds = tt.metrics.otsu(reference.flatten(0, 1), 3)
    rows = []
    for title, x in volumes.items():
        mcc = tt.metrics.mcc(*(torch.bucketize(image.flatten(0, 1), thresholds) for image in (x, reference)))
        rows.append([title, *deviations(A, b, x, reference), mcc])
    best = run.reconstruct(A, b, materials=3)
    mcc = tt.metrics.mcc(best.labels.flatten(0, 1), torch.bucketize(reference.flatten(0, 1), thresholds))
    rows.append(["reconstruct, 8 views", *deviations(A, b, best.image, reference), mcc])
    run.table(f"{name}, against FBP of all views", ["Method", "Residual (%)", "Distance (%)", "MCC"], rows)
    densest = int(reference.sum((1, 2)).argmax())
    options["ignore"] = None if dense.ignore is None else options["ignore"][densest]
    rows = [[goal, *race(run, A, b[densest], goal, **options)] for goal in run.pick((10.0, 5.0), (20.0,))]
    run.table("Multigrid against plain on its densest slice", ["Residual (%)", *RACE], rows)

    volumes = {"FBP, all views": reference} | volumes
    row = int(reference[densest].sum(1).argmax())
    cuts = {title: x[densest] for title, x in volumes.items()}
    cuts |= {f"{title}, upright": x[:, row] for title, x in volumes.items()}
    run.images("volume-cuts", cuts, vmin=0, vmax=thresholds[1].item())
    del volumes["FBP, 8 views"]
    run.save("volume", view(volumes, thresholds))


if __name__ == "__main__":
    run = Run("monte_carlo", __doc__)
    for experiment in (reconstructions, moves, multigrid, from_empty, averages, volume):
        experiment(run)
