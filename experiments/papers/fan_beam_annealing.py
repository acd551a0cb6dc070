"""Reproduce Nagy and Kuba, "Parameter settings for reconstructing binary matrices from fan-beam projections"."""

import cmath
import itertools
import math
import time
from functools import cache
from typing import NamedTuple

import torch
from common import Run, panels

import torchtomo as tt
from torchtomo.simulation import add_gaussian_noise, disc

# The paper's phantom is not available. Its text tells of circles in an almost diagonal row, seen best from 40°, so
# this one has such a row inside a ring. The prototype is the ring's outline. The grid spans [-1, 1]².
PROTOTYPE = disc(0.9)
PHANTOM = PROTOTYPE + disc(0.75, -1.0)
for along, radius in ((-0.48, 0.2), (-0.08, 0.15), (0.24, 0.11), (0.52, 0.08)):
    centre = cmath.rect(along, math.radians(40))
    PHANTOM += disc(radius, centre=(centre.real, centre.imag))
CASES = list(itertools.product(("line", "strip"), (0, 5)))  # the model, and the noise in percent of the readings' RMS
CHAINS, LATE_CHAINS = 100, 10  # for each point


class Setting(NamedTuple):
    """The paper's baseline. Lengths are in pixels of its 200² grid."""

    distance: int = 250
    start: int = 0
    sources: int = 32
    detectors: int = 401


class Point(NamedTuple):
    """The means over the chains of one setting, and the first chain's image."""

    error: float
    exact: int
    steps: float
    seconds: float
    image: torch.Tensor


def images(run: Run) -> list[torch.Tensor]:
    size = run.pick(200, 20)
    return [shape.image(tt.Grid((size, size), 2 / size)) for shape in (PHANTOM, PROTOTYPE)]


def operator(size: int, setting: Setting, model: str) -> tt.LinearOperator:
    """The detectors fill the angle between the tangents to the grid's circumcircle, and a strip is half as wide."""
    r, grid = setting.distance * size / 200, tt.Grid((size, size))
    pitch = 2 * math.asin(size / math.sqrt(2) / r) / setting.detectors
    sources = math.radians(setting.start) + torch.arange(setting.sources).double() * 2 * math.pi / setting.sources
    # The paper counts a source's angle from the x axis, which is a quarter turn on from ours.
    distances = {"source_to_origin": r, "source_to_detector": 2 * r}
    beam = tt.FanBeam(sources + math.pi / 2, setting.detectors, 2 * r * pitch, detector="arc", **distances)
    if model == "line":
        return tt.Projector(beam, grid)
    # The paper's weight is the shared area. Ours is that area over the strip's width at the pixel.
    matrix = tt.Projector(beam, grid, model="strip", beam_width=r * pitch).to_sparse()
    starts, pixels, (x, y) = matrix.crow_indices(), matrix.col_indices(), grid.centres()
    reach = torch.hypot(x - r * sources.cos()[:, None, None], y[:, None] - r * sources.sin()[:, None, None]).flatten(1)
    views = torch.repeat_interleave(starts[:: setting.detectors].diff())
    areas = matrix.values() * (reach[views, pixels] * pitch / 2).float()
    matrix = torch.sparse_csr_tensor(starts, pixels, areas, matrix.shape, check_invariants=False)
    return tt.MatrixOperator(matrix, grid.shape, (setting.sources, setting.detectors))


@cache
def measure(run: Run, setting: Setting, model: str) -> dict[int | str, Point]:
    """Anneal at both noise levels, and once more without noise and with a later stop."""
    truth, prototype = images(run)
    A = operator(len(truth), setting, model)
    exact, window = A(truth), 5 * truth.numel()
    paper = {"prototype": prototype, "temperature": 4.0, "gamma": 145.0, "seed": run.seed}
    runs = {noise: (add_gaussian_noise(exact, relative=noise / 100, seed=run.seed), {}) for noise in (0, 5)}
    # The paper stops once under 10 of 10,000 steps are taken, when dozens of pixels may still be waiting for their
    # turn. This stop waits for five sweeps without a change.
    if setting.distance == Setting().distance and setting.start == 0:
        runs["late"] = exact, {"rejections": (window - 1, window), "target": 0.0}
    tt.anneal(A, exact, evaluations=1, chains=1, **paper)  # builds the matrix and loads the kernel, outside the timing
    points = {}
    for name, (b, stop) in runs.items():
        count = run.pick(LATE_CHAINS if name == "late" else CHAINS, 2)
        began = time.process_time()
        chains = tt.anneal(A, b, chains=count, **paper, **stop)
        seconds, errors = time.process_time() - began, tt.metrics.relative_mean_error(chains.images, truth)
        steps, first = chains.evaluations.double().mean().item(), chains.images[0].clone()
        points[name] = Point(100 * errors.mean().item(), int((errors == 0).sum()), steps, seconds / count, first)
        if callbacks := run.log(f"{model}, {name}/{'-'.join(map(str, setting))}", reference=truth):
            tt.anneal(A, b, chains=1, callbacks=callbacks, **paper, **stop)  # the first chain again, outside the timing
    return points


@cache
def automatic(run: Run, setting: Setting, noise: int) -> float:
    """Return the error of `reconstruct` on the lines' data, in percent. It is told the levels, but no prototype."""
    truth = images(run)[0]
    A = operator(len(truth), setting, "line")
    b = add_gaussian_noise(A(truth), relative=noise / 100, seed=run.seed)
    return 100 * tt.metrics.relative_mean_error(run.reconstruct(A, b, levels=[0, 1]).labels.float(), truth).item()


def sweep(run: Run, name: str, title: str, values: list[int], **fixed: int) -> None:
    results = {
        model: [measure(run, Setting(**fixed, **{name: value}), model) for value in values]
        for model in ("line", "strip")
    }
    figure, axes = panels(3, size=(3.6, 3))
    errors, times, steps = {}, {}, {}
    for model, noise in CASES:
        label, points = f"{model}, {noise}% noise", [result[noise] for result in results[model]]
        errors[label], times[label] = [p.error for p in points], [1000 * p.seconds for p in points]
        steps[label] = [p.steps / 1000 for p in points]
        style = {"color": f"C{int(model == 'strip')}", "linestyle": "--" if noise else "-", "marker": "."}
        for axis, table in zip(axes, (errors, times, steps), strict=True):
            axis.plot(values, table[label], label=label, **style)
    axes[0].set_yscale("symlog", linthresh=0.1)
    axes[0].set(xlabel=title, ylabel="relative mean error (%)", ylim=(0, 200))
    axes[1].set(xlabel=title, ylabel="CPU time of a chain (ms)", ylim=(0, None))
    axes[2].set(xlabel=title, ylabel="steps of a chain (thousands)", ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8)
    run.save(name, figure)
    if name in ("sources", "detectors"):
        for model, points in results.items():
            errors[f"{model}, late stop"] = [point["late"].error for point in points]
            errors[f"{model}, late stop: exact chains"] = [point["late"].exact for point in points]
    for noise in 0, 5:
        errors[f"reconstruct, {noise}% noise"] = [automatic(run, Setting(**fixed, **{name: v}), noise) for v in values]
    run.table(f"{title}: relative mean error (%)", [title, *errors], zip(values, *errors.values(), strict=True))
    run.table(f"{title}: CPU time of a chain (ms)", [title, *times], zip(values, *times.values(), strict=True))


def pictures(run: Run, detectors: int) -> None:
    shown = dict(zip(("phantom", "prototype"), images(run), strict=True))
    for sources, start, noise in run.pick([(4, 0, 0), (4, 40, 0), (8, 0, 0), (16, 0, 0), (32, 0, 0), (32, 0, 5)], []):
        point = measure(run, Setting(start=start, sources=sources, detectors=detectors), "line")[noise]
        shown[f"K = {sources} from {start}°, {noise}% noise"] = point.image
    run.images("images", shown, vmin=0, vmax=1)


if __name__ == "__main__":
    run = Run("fan_beam_annealing", __doc__)
    base = {"detectors": run.pick(401, 41)}
    sweep(run, "distance", "Source distance", run.pick(list(range(250, 1751, 250)), [250, 1750]), **base)
    sweep(run, "start", "Start angle at K = 4", run.pick(list(range(0, 91, 10)), [0, 40]), sources=4, **base)
    sweep(run, "sources", "Sources K", run.pick(list(range(2, 33, 2)), [4, 32]), **base)
    sweep(run, "detectors", "Detectors L", run.pick(list(range(101, 402, 20)), [11, 41]))
    pictures(run, **base)
