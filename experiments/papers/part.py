"""Reproduce al-Rifaie and Blackwell, "Binary tomography reconstruction by particle aggregation"."""

import itertools
import math
from functools import cache, partial

import torch
from common import Run, panels
from scipy.stats import mannwhitneyu

import torchtomo as tt
from torchtomo import simulation

# The paper's phantoms are not available, so these are like ones: two plain shapes, and two after Jaszczak, of which
# the last falls apart into single pixels on a coarse grid. The grid spans [-1, 1]².
PHANTOMS = {
    1: simulation.Phantom([simulation.Ellipse(1.0, (0.9, 0.65), angle=0.5)]),
    2: simulation.disc_with_holes(0.9, holes=5, seed=0),
    3: simulation.jaszczak(0.9),
    4: simulation.jaszczak(0.9, hot=True),
}
METHODS = ("PART", "RS", "SART")
# The mean errors of those methods in the paper's Tables 2 and 3, by size, views and phantom.
PUBLISHED = {
    (32, 16, 1): (3.02, 90.75, 118.00),
    (32, 16, 2): (102.87, 112.07, 399.45),
    (32, 16, 3): (32.15, 21.79, 343.15),
    (32, 16, 4): (31.55, 1.65, 62.44),
    (64, 32, 1): (13.90, 1740.33, 194.65),
    (64, 32, 2): (215.76, 1972.55, 1659.28),
    (64, 32, 3): (52.45, 708.47, 640.78),
    (64, 32, 4): (1021.08, 849.62, 4142.60),
    (128, 16, 4): (2564.35, 3584.50, 27110.61),
}


@cache
def scan(phantom: int, size: int, views: int) -> tuple[tt.Projector, torch.Tensor, torch.Tensor]:
    """Pixels and bins are 1 wide, and the detector covers the grid's diagonal."""
    beam = tt.ParallelBeam(torch.arange(views, dtype=torch.float64) * math.pi / views, 2 * math.ceil(size / 2**0.5))
    A, truth = tt.Projector(beam, tt.Grid((size, size))), PHANTOMS[phantom].image(tt.Grid((size, size), 2 / size))
    return A, A(truth), truth


def budget(run: Run) -> dict[str, int]:
    return {"evaluations": run.pick(50_000, 5000), "chains": run.pick(30, 6), "seed": run.seed}


def neighbour_sweep(run: Run) -> None:
    A, b, truth = scan(3, *run.pick((32, 32), (16, 16)))
    values = [tenths / 10 for tenths in run.pick(range(11), (0, 1, 10))]
    runs = [tt.part(A, b, p1=p1, callbacks=run.log(f"p1/{p1}", reference=truth), **budget(run)) for p1 in values]
    rows = [
        [p1, (chains.errors == 0).sum(), chains.errors.mean(), chains.evaluations.double().mean()]
        for p1, chains in zip(values, runs, strict=True)
    ]
    run.table("The p1 sweep on phantom 3", ["p1", "Runs with zero error", "Mean error", "Mean evaluations"], rows)
    figure, axes = panels(2)
    for axis, name in zip(axes, ("evaluations", "errors"), strict=True):
        axis.boxplot([getattr(chains, name).numpy() for chains in runs], tick_labels=values)
        axis.set(xlabel="p1", ylabel=name)
    run.save("p1", figure)


def convergence(run: Run) -> None:
    figure, axes = panels(4, columns=4, size=(3, 2.8))
    rows, every = [], budget(run)["evaluations"] // 100
    for phantom, axis in zip(PHANTOMS, axes, strict=True):
        A, b, truth = scan(phantom, *run.pick((64, 32), (16, 8)))
        for name, method in {"PART": tt.part, "RS": tt.random_search}.items():
            history = tt.History()
            callbacks = [history, *run.log(f"convergence/{phantom}/{name}", reference=truth)]
            method(A, b, report_every=every, callbacks=callbacks, **budget(run))
            # A run ends early if every chain has reached zero.
            curve = torch.nn.functional.pad(history["error"].mean(1), (0, 100 - len(history.iterations)))
            axis.plot(every * torch.arange(1, 101), curve, label=name)
            rows.append([phantom, name, *curve[[0, 9, 19, 59, 99]]])
        axis.set(title=f"phantom {phantom}", xlabel="evaluations", ylabel="mean error", ylim=(0, None))
    axis.legend()
    marks = (f"{every * percent:,}" for percent in (1, 10, 20, 60, 100))
    run.table("Convergence: the mean error after so many evaluations", ["Phantom", "Method", *marks], rows)
    run.save("convergence", figure)


def longer(run: Run) -> None:
    """Show whether the chains that end above zero are trapped or only short of evaluations."""
    options, rows = budget(run) | {"evaluations": 10 * budget(run)["evaluations"], "chains": run.pick(10, 2)}, []
    for phantom in PHANTOMS:
        chains = tt.part(*scan(phantom, *run.pick((64, 32), (16, 8)))[:2], **options)
        rows.append([phantom, (chains.errors == 0).sum(), chains.errors.mean(), chains.evaluations.double().mean()])
    header = ["Phantom", f"Runs of {options['chains']} with zero error", "Mean error", "Mean evaluations"]
    run.table("The same for PART with ten times the evaluations", header, rows)


def choices(run: Run) -> None:
    """Vary what the paper leaves open or names as a choice, and set today's automatic method beside it."""
    variants = {
        "As published": {},
        "Four neighbours": {"neighbours": 4},
        "The l2 error": {"norm": 2},
        "p1 = 0.01": {"p1": 0.01},
        "Boundary moves": {"selection": "boundary"},
        "Moves by the residual": {"selection": "residual"},
    }
    scans, rows = [scan(phantom, *run.pick((64, 32), (16, 8))) for phantom in PHANTOMS], []
    for is_confined in False, True:
        for name, options in variants.items():
            errors = []
            for A, b, truth in scans:
                support = A.T((b == 0).float()) == 0 if is_confined else None
                images = tt.part(A, b, support=support, **options, **budget(run)).images
                errors.append(A(images - truth).abs().sum((1, 2)).mean())
            rows.append([name + ", within the shadows" * is_confined, *errors])
    found = (run.reconstruct(A, b, levels=[0, 1]).labels - truth for A, b, truth in scans)
    rows.append(["reconstruct", *(A(wrong).abs().sum() for (A, _, _), wrong in zip(scans, found, strict=True))])
    run.table("Mean errors with other choices", ["Choice", *(f"Phantom {phantom}" for phantom in PHANTOMS)], rows)


def winner(errors: dict[str, torch.Tensor], one: str, other: str) -> str:
    """Name the method with the lower errors by Wilcoxon's rank-sum test at the 5% level."""
    test = mannwhitneyu(errors[one], errors[other])
    if not test.pvalue < 0.05:
        return "neither"
    return one if test.statistic < len(errors[one]) * len(errors[other]) / 2 else other


def sart(run: Run, A: tt.Projector, b: torch.Tensor, sweeps: int, log: list[tt.Callback]) -> torch.Tensor:
    """Return the images of several runs, and log the first. The paper does not say how many sweeps it made."""
    count = budget(run)["chains"]
    method = partial(tt.binary_sart, A, b, iterations=sweeps)
    return torch.stack([method(seed=count * run.seed + i, callbacks=[] if i else log) for i in range(count)])


def comparison(run: Run) -> None:
    pairs, tests = [("PART", "RS"), ("RS", "SART"), ("PART", "SART"), ("PART", "one SART sweep")], []
    for size, views in run.pick([(32, 16), (64, 32), (128, 16)], [(16, 8)]):
        setting, rows, images = f"{size}×{size}×{views}", [], {}
        for phantom in PHANTOMS:
            A, b, truth = scan(phantom, size, views)
            logs = {name: run.log(f"comparison/{size}/{phantom}/{name}", reference=truth) for name in METHODS}
            results = {
                "PART": tt.part(A, b, callbacks=logs["PART"], **budget(run)).images,
                "RS": tt.random_search(A, b, callbacks=logs["RS"], **budget(run)).images,
                "SART": sart(run, A, b, 10, logs["SART"]),
                "one SART sweep": sart(run, A, b, 1, []),
            }
            # The error of the difference is exactly zero for an exact image, so such runs tie.
            errors = {name: A(x - truth).abs().sum((1, 2)) for name, x in results.items()}
            published = dict(zip(METHODS, PUBLISHED.get((size, views, phantom), ()), strict=False))
            for name, e in errors.items():
                theirs = published.get(name, math.nan)
                rows.append([phantom, name, e.min(), e.max(), e.quantile(0.5), e.mean(), e.std(), theirs])
            tests.append([setting, phantom, *(winner(errors, *pair) for pair in pairs)])
            images |= {f"phantom {phantom}": truth} | {f"{name}, {phantom}": x[0] for name, x in results.items()}
        header = ["Phantom", "Method", "Min", "Max", "Median", "Mean", "StDev", "The paper's mean"]
        run.table(f"Errors at {setting}", header, rows, digits=4)
        run.images(f"first-runs-{size}", images, columns=5, vmin=0, vmax=1, interpolation="nearest")
    run.table("The better method by Wilcoxon's test", ["Setting", "Phantom", *map(" or ".join, pairs)], tests)


def plane(run: Run) -> None:
    """The paper leaves this open, and expects that some uphill moves would help."""
    # At p1 = 0, uphill moves make aggregates so compact that only one move in a thousand is evaluated, which is slow.
    p1s, p2s = run.pick(([0.03, 0.1, 0.3, 1], [0, 1e-4, 1e-3, 0.01, 0.1, 1]), ([0.1, 1], [0, 1]))
    figure, axes = panels(4, columns=4, size=(3.3, 2.9))
    rows = []
    for phantom, axis in zip(PHANTOMS, axes, strict=True):
        A, b, _ = scan(phantom, *run.pick((32, 16), (16, 8)))
        errors = [tt.part(A, b, p1=p1, p2=p2, **budget(run)).errors.mean() for p1, p2 in itertools.product(p1s, p2s)]
        errors = torch.stack(errors).view(len(p1s), len(p2s))
        rows += [[phantom, p1, *row] for p1, row in zip(p1s, errors, strict=True)]
        picture = axis.imshow(errors.clamp(min=1).numpy(), norm="log", vmin=1, vmax=5000, origin="lower")
        axis.set_xticks(range(len(p2s)), [f"{p2:g}" for p2 in p2s], fontsize=8)
        axis.set_yticks(range(len(p1s)), p1s, fontsize=8)
        axis.set(title=f"phantom {phantom}", xlabel="p2", ylabel="p1")
    figure.colorbar(picture, ax=axes, label="mean error")
    run.table("The (p1, p2) plane: mean errors", ["Phantom", "p1", *(f"p2 = {p2:g}" for p2 in p2s)], rows)
    run.save("plane", figure)


if __name__ == "__main__":
    run = Run("part", __doc__)
    for experiment in (neighbour_sweep, convergence, longer, choices, comparison, plane):
        experiment(run)
