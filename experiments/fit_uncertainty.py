"""Refit the three constants of `UncertaintyTuning`, by the likelihood of the wrong pixels in scans of known truth.

    python experiments/fit_uncertainty.py [--simulated-only]

It fits on seven simulated scans, the tooth from 20 views, and the HTC discs ta to tc from 6 to 12 views and a 90° arc.
The objects that the benchmark keeps aside are none of them. Every scan counts alike, whatever its size.
"""

import argparse
import math
import sys
from dataclasses import replace
from pathlib import Path

import torch
from scipy.optimize import minimize
from torch.nn import functional

import torchtomo as tt
from torchtomo import simulation
from torchtomo.pipeline.automatic.estimate import estimate
from torchtomo.pipeline.automatic.progress import Progress
from torchtomo.pipeline.automatic.readings import WeightedReadings
from torchtomo.pipeline.automatic.request import Request
from torchtomo.pipeline.automatic.search import search
from torchtomo.pipeline.automatic.tuning import TUNING, UncertaintyTuning
from torchtomo.pipeline.automatic.vote.labels import Tally, tally

sys.path.insert(0, str(Path(__file__).parent / "benchmarks"))
import objects
from timing import print_table

FITTED = ("blurred", "spread", "least_spread")


def simulated():
    fine = tt.Grid((512, 512), 0.5)
    for seed, (views, photons, materials) in enumerate(
        [(6, 1e5, 2), (8, 3e3, 2), (12, 1e3, 2), (16, 1e4, 2), (9, 1e5, 3), (14, 1e4, 3), (20, 3e4, 4)]
    ):
        image = simulation.blobs(fine.shape, torch.linspace(0, 0.012, materials).tolist(), scale=0.045, seed=seed)
        A = objects.parallel(views, 256, 256)
        b = simulation.add_poisson_noise(simulation.harden(tt.Projector(A.beam, fine)(image), 0.15), photons, seed=seed)
        yield objects.Case(f"blobs {seed}", A, b, functional.avg_pool2d(objects.one_hot(image), 2))


def measured():
    yield objects.tooth()
    yield from (objects.disc(name, views=views) for name, views in [("ta", 6), ("tb", 8), ("tc", 12)])
    yield objects.disc("ta", arc=90)


def votes(case: objects.Case) -> tuple[Tally, torch.Tensor]:
    """Return the chains' votes, and which of their labels are wrong."""
    readings = WeightedReadings.of(case.A, case.b)
    model, prior, schedule, _ = estimate(case.A, readings, Request.of(len(case.shares)), Progress())
    counted = tally(search(model, prior, readings, schedule, 0, Progress()).chains, model.calibration, 2)
    return counted, counted.labels != case.truth


def loss(runs: list[tuple[Tally, torch.Tensor]], tuning: UncertaintyTuning) -> float:
    """Return the cross-entropy for each wrong pixel. No pixel counts as surer than one in a thousand."""
    entropies = (
        functional.binary_cross_entropy(counted.uncertainty(tuning).clamp(min=1e-3), wrong.float())
        / wrong.float().mean()
        for counted, wrong in runs
    )
    return float(sum(entropies)) / len(runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--simulated-only", action="store_true", help="for a machine without the measured scans")
    cases = [*simulated(), *([] if parser.parse_args().simulated_only else measured())]
    runs, present = [votes(case) for case in cases], TUNING.uncertainty

    def tuned(values) -> UncertaintyTuning:
        return replace(present, **dict(zip(FITTED, map(float, values), strict=True)))

    start, bounds = [getattr(present, name) for name in FITTED], [(0, 1), (0, 5), (0.01, 1)]
    best = minimize(lambda values: loss(runs, tuned(values)), start, method="Nelder-Mead", bounds=bounds, tol=1e-2).x
    rows = []
    for name, tuning in ("present", present), ("refitted", tuned(best)):
        ratios = [float(counted.uncertainty(tuning).sum() / wrong.sum()) for counted, wrong in runs]
        typical = math.prod(ratios) ** (1 / len(ratios))
        rows.append([name, *(getattr(tuning, each) for each in FITTED), loss(runs, tuning), typical])
    print_table(["Constants", *FITTED, "Cross-entropy", "Predicted / true"], rows)


if __name__ == "__main__":
    main()
