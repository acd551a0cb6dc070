"""Refit the constants of `UncertaintyTuning` for slices, by the likelihood of the wrong pixels in scans of known truth.

    python experiments/fit_uncertainty.py [--simulated-only] [--keep FILE]

It fits on 60 of the specimens that are for tuning, on the tooth, and on the HTC discs from few views and short arcs.
Every scan counts alike, whatever its size. It needs the extra "spectra".
"""

import argparse
import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import torch
from scipy.optimize import minimize
from torch.nn import functional

import torchtomo as tt
from torchtomo.segmentation.estimate import estimate
from torchtomo.segmentation.progress import Progress
from torchtomo.segmentation.readings import WeightedReadings
from torchtomo.segmentation.request import Request
from torchtomo.segmentation.search import search
from torchtomo.segmentation.vote import doubt
from torchtomo.segmentation.vote.labels import UNCERTAINTY, UncertaintyTuning, tally

sys.path.insert(0, str(Path(__file__).parent / "benchmarks"))
import objects
import specimens
from timing import print_table

FITTED = ("slice_blurred", "probed", "probe_tolerance", "own_weight")
SCANS = [{"views": 6}, {"views": 10}, {"arc": 90}, {"arc": 60, "start": 70}, {"arc": 30, "start": 200}]
MEASURED = ["tooth", *((name, scan) for scan in SCANS for name in objects.DISCS[:3])]


def votes(which: int | str | tuple[str, dict]) -> tuple:
    """Return a scan's group, which of its labels are wrong, and the arguments of `doubt`."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if isinstance(which, int):
        group, _, case = specimens.specimen(which)
    else:
        group, case = "measured", objects.tooth() if which == "tooth" else objects.disc(which[0], **which[1])
    scan = tt.preprocess(tt.Scan(case.b, case.A.beam))
    A = tt.Projector(scan.beam, case.A.grid)
    readings = WeightedReadings.of(A, scan.sinogram)
    model, prior, schedule, *_ = estimate(A, readings, Request.of(len(case.shares)), Progress())
    found = search(model, prior, readings, schedule, 0, Progress())
    counted = tally(found.chains, model.calibration, 2)
    return group, counted.labels != case.truth, (counted, found.probes, model.calibration, 2)


def loss(runs: list[tuple], tuning: UncertaintyTuning) -> float:
    """Return the cross-entropy for each wrong pixel, plus the squared logarithm of predicted over true wrong pixels.

    No pixel counts as surer than one in a thousand.
    """
    total = 0.0
    for _, wrong, arguments in runs:
        uncertainty, share = doubt(*arguments, tuning), wrong.float().mean()
        total += float(functional.binary_cross_entropy(uncertainty.clamp(min=1e-3), wrong.float()) / share)
        total += math.log(uncertainty.mean() / share) ** 2
    return total / len(runs)


def tuned(logarithms) -> UncertaintyTuning:
    fixed, per_pixel, *others = (float(f"{math.exp(value):.2g}") for value in logarithms)
    return replace(UNCERTAINTY, slice_spread=(fixed, per_pixel), **dict(zip(FITTED, others, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--simulated-only", action="store_true", help="for a machine without the measured scans")
    parser.add_argument("--keep", type=Path, help="a file for the votes, which a later fit then starts from")
    options, present = parser.parse_args(), UNCERTAINTY
    if options.keep and options.keep.exists():
        runs = torch.load(options.keep, weights_only=False)
    else:
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            runs = list(pool.map(votes, [*([] if options.simulated_only else MEASURED), *range(60)]))
        if options.keep:
            torch.save(runs, options.keep)

    start = torch.tensor([*present.slice_spread, *(getattr(present, name) for name in FITTED)]).log()
    limits = {"initial_simplex": torch.cat([start[None], start - 0.5 * torch.eye(len(start))]), "maxfev": 100}
    best = minimize(lambda values: loss(runs, tuned(values)), start, method="Nelder-Mead", options=limits).x
    groups, rows = sorted({run[0] for run in runs}), []
    for name, tuning in ("present", present), ("refitted", tuned(best)):
        ratios = [(group, float(doubt(*rest, tuning).sum() / wrong.sum())) for group, wrong, rest in runs]
        medians = [median(ratio for own, ratio in ratios if own == group) for group in groups]
        constants = [str(getattr(tuning, each)) for each in ("slice_spread", *FITTED)]
        rows.append([name, *constants, loss(runs, tuning), *medians])
    print_table(["Constants", "slice_spread", *FITTED, "Loss", *(f"Predicted, {group}" for group in groups)], rows)


if __name__ == "__main__":
    main()
