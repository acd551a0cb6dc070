"""Reproduce the examples of Feeman, "The ART of tomography"."""

import itertools
import math

import torch
from common import Run, panels
from torch.distributions import Uniform

import torchtomo as tt

SWEEPS, GREY = 5, 0.5  # the paper's number of sweeps, and its start
# The paper gives no formula for its crescent, so this is a like one. The grid spans [-1, 1]².
CRESCENT, LEVELS = tt.simulation.crescent(0.5, hollow=0.5), [0, 0.5, 1]


def lines(run: Run) -> None:
    matrix = torch.tensor([[1, 2], [1, -1], [4, 1]], dtype=torch.float64)
    readings, names = matrix.new_tensor([5, 1, 6]), ["x + 2y = 5", "x − y = 1", "4x + y = 6"]
    figure, axes = panels(2, size=(4, 3.8))
    rows, span = [], matrix.new_tensor([0, 3])
    for count, axis in zip((2, 3), axes, strict=True):
        history, A = tt.History(images=True), tt.MatrixOperator(matrix[:count])
        tt.art(A, readings[:count], iterations=20, x0=GREY, report="ray", callbacks=[history])
        path = torch.stack([matrix.new_tensor([GREY, GREY]), *history.images])
        for (p, q), c, name, point, before in zip(
            matrix, readings, names, path[-count:], path[-2 * count :], strict=False
        ):
            axis.plot(span, (c - p * span) / q, label=name)
            rows.append([count, name, *point, (point - before).norm()])
        axis.plot(*path.T, "k.-", linewidth=1)
        axis.set(xlim=(0, 3), ylim=(0, 3), xlabel="x", ylabel="y", aspect="equal", title=f"{count} lines")
        axis.legend(loc="lower right", fontsize=8)
    run.table("Lines: the twentieth sweep", ["Lines", "On", "x", "y", "Moved since the sweep before"], rows, digits=5)
    run.save("lines", figure)


def least_norm(run: Run) -> None:
    random = torch.Generator().manual_seed(run.seed)
    matrix, b = (torch.randn(shape, dtype=torch.float64, generator=random) for shape in ((10, 30), (10,)))
    A, least, rows = tt.MatrixOperator(matrix), matrix.pinverse() @ b, []
    for name, x0 in {"zero": 0.0, "in the range of Aᵀ": matrix[0], "grey": GREY}.items():
        x = tt.art(A, b, iterations=200, x0=x0)
        rows.append([name, (A(x) - b).norm(), (x - least).norm()])
    run.table("10 equations in 30 unknowns", ["Start", "Residual", "Distance from the least-norm solution"], rows)


def puzzle(run: Run) -> None:
    grid, sums = tt.Grid((3, 3)), torch.tensor([[1.0, 2, 2], [1, 2, 2]])  # of columns, and of rows from the bottom up
    A = tt.Projector(tt.ParallelBeam([0, math.pi / 2], 3), grid)
    candidates = torch.tensor(list(itertools.product((0.0, 1.0), repeat=9))).view(-1, 3, 3)
    solutions = candidates[(A(candidates) - sums).abs().amax((1, 2)) < 1e-4]
    rows = []
    for degrees in ([0, 90], [0, 90, 45], [0, 90, 135], [0, 90, 45, 135]):
        views = [tt.ParallelBeam([math.radians(d)], *((5, 0.5**0.5) if d % 90 else (3, 1))) for d in degrees]
        scan = tt.MatrixOperator(torch.cat([tt.Projector(view, grid).to_sparse().to_dense() for view in views]), (3, 3))
        b = scan(solutions)
        unique = (torch.cdist(b, b) < 1e-2).sum(1) == 1
        found = (tt.art(scan, b, iterations=200, x0=GREY) - solutions).abs().amax((1, 2)) < 0.01
        rows.append([", ".join(f"{d}°" for d in degrees), len(solutions), unique.sum(), found.sum()])
    run.table("The 3×3 puzzle", ["Views", "Patterns", "Told apart by these views", "Recovered by ART"], rows)
    images = {f"pattern {i}": image for i, image in enumerate(solutions, 1)}
    run.images("puzzle", images | {"ART from rows and columns": tt.art(A, sums, x0=GREY)}, columns=3, vmin=0, vmax=1)


def crescent_scan(size: int, views: int, bins: int) -> tuple[tt.Projector, torch.Tensor, torch.Tensor]:
    beam = tt.ParallelBeam(torch.arange(views, dtype=torch.float64) * math.pi / views, bins, 2 / (bins - 1))
    A = tt.Projector(beam, tt.Grid((size, size), 2 / size))
    return A, CRESCENT.project(beam), CRESCENT.image(A.grid, oversample=8)


def crescents(run: Run) -> None:
    rows, images = [], {}
    for size, views, bins in run.pick([(40, 60, 41), (40, 30, 40), (100, 90, 101), (160, 180, 200)], [(16, 24, 17)]):
        A, b, truth = crescent_scan(size, views, bins)
        x = tt.art(A, b, iterations=SWEEPS, x0=GREY, callbacks=run.log(f"crescent/{b.numel()}", reference=truth))
        best = run.reconstruct(A, b, levels=LEVELS).image
        share = 100 * A.to_sparse().values().numel() / (b.numel() * x.numel())
        rows.append([f"{size}²", x.numel(), b.numel(), share, *tt.metrics.rmse(torch.stack([x, best]), truth)])
        images[f"{size}², {b.numel()} rays"] = x
    header = ["Grid", "Pixels", "Rays", "Non-zero weights (%)", "RMSE", "RMSE of reconstruct"]
    run.table("The crescent after 5 sweeps", header, rows)
    run.images("crescent", {"phantom": truth} | images, columns=5, vmin=0, vmax=1)


def variations(run: Run) -> None:
    A, exact, truth = crescent_scan(*run.pick((100, 90, 101), (16, 24, 17)))
    sigma = 0.05 * exact.square().mean().sqrt().item()
    data = {"exact": exact, "5% noise": tt.simulation.add_gaussian_noise(exact, sigma=sigma, seed=run.seed)}
    variants = {
        "plain": {},
        "λ from U(0.5, 1.5)": {"relaxation": Uniform(0.5, 1.5)},
        "λ = 0.2": {"relaxation": 0.2},
        "slabs, ε = σ": {"slab": sigma},
        "λ = 1.5": {"relaxation": 1.5},
        "λ = 1.99": {"relaxation": 1.99},
        "slabs, ε = 2σ": {"slab": 2 * sigma},
        "random order": {"order": "random"},
    }
    figure, axes = panels(2, size=(4.6, 3.4))
    errors, images = {name: [] for name in variants}, {}
    for (kind, b), axis in zip(data.items(), axes, strict=True):
        for place, (name, options) in enumerate(variants.items()):
            history = tt.History(images=True)
            callbacks = [history, *run.log(f"variations/{kind}/{name}", reference=truth)]
            tt.art(A, b, iterations=4 * SWEEPS, x0=GREY, seed=run.seed, callbacks=callbacks, **options)
            trace = tt.metrics.rmse(torch.stack(history.images), truth)
            axis.semilogy(history.iterations, trace, label=name)
            errors[name] += [trace[0], trace[SWEEPS - 1]]
            if place < 4:
                images[f"{name}, {kind}"] = history.images[SWEEPS - 1]
        axis.set(title=kind, xlabel="sweep", ylabel="RMSE", xticks=[1, 5, 10, 15, 20])
    figure.legend(*axis.get_legend_handles_labels(), loc="outside right", fontsize=8)
    best = (tt.metrics.rmse(run.reconstruct(A, b, levels=LEVELS).image, truth) for b in data.values())
    errors["reconstruct"] = [value for error in best for value in (math.nan, error)]
    header = ["Variant", *(f"{kind}, sweep {sweep}" for kind in data for sweep in (1, SWEEPS))]
    run.table("Variations: RMSE of the crescent", header, ([name, *values] for name, values in errors.items()))
    run.images("variations", images, vmin=0, vmax=1)
    run.save("convergence", figure)


if __name__ == "__main__":
    run = Run("art", __doc__)
    for experiment in (lines, least_norm, puzzle, crescents, variations):
        experiment(run)
