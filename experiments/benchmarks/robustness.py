"""Whether the automatic method is right, or says that it is not, on simulated scans that chose no setting.

    python experiments/benchmarks/robustness.py [--first N] [--count N] [--workers N] [--rows FILE]
    python experiments/benchmarks/robustness.py --discs

It needs the extra "spectra". `specimens` makes the scans. The settings were chosen on numbers below 1000.
"""

import argparse
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import specimens
import torch
from timing import print_table

import torchtomo as tt
from torchtomo.segmentation.estimate import number_of_materials
from torchtomo.segmentation.readings import WeightedReadings
from torchtomo.segmentation.request import Request

GOOD = 0.05  # of the object: a scan with fewer wrong pixels is a good one


def measure(number: int) -> list[dict]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    group, exposure, case = specimens.specimen(number)
    scan = tt.preprocess(tt.Scan(case.b, case.A.beam))
    A = tt.Projector(scan.beam, case.A.grid)
    counted = number_of_materials(A, WeightedReadings.of(A, scan.sinogram), Request.of(2))
    about = {"number": number, "name": case.name, **vars(exposure), "materials": len(case.shares), "counted": counted}
    runs = {group: tt.reconstruct(scan, grid=A.grid, materials=len(case.shares))}
    if len(case.shares) == 2 and number % 5 == 0:
        runs["learned prior"] = tt.reconstruct(scan, grid=A.grid, prior="learned", **runs[group].report["estimates"])
    return [
        about
        | {"group": name, "verdict": result.verdict, "expected": result.report["expected_wrong_pixels"]}
        | {"wrong": int((result.labels != case.truth).sum()), "object": int((case.truth > 0).sum())}
        for name, result in runs.items()
    ]


def intricate_discs(draw, arc: int) -> list[str]:
    """Return the scores of five discs at 256², in a fan with a view every degree."""
    warnings.simplefilter("ignore")
    exposure = specimens.Exposure(arc + 1, arc, is_fan=True, pixels=256, width=76.0)
    cases = [specimens.expose(draw, exposure, specimens.FIRST_UNSEEN + number) for number in range(5)]
    scores = [
        torch.stack([tt.metrics.mcc(case.reconstruct(**options).labels, case.truth) for case in cases])
        for options in ({}, {"prior": False})
    ]
    return [
        draw.__name__,
        f"{arc}°",
        *(f"{score:.3f}" for score in (scores[0].mean(), scores[0].min(), scores[1].mean())),
    ]


def summary(rows: list[dict]) -> list[str]:
    good = [row for row in rows if row["wrong"] < GOOD * row["object"]]
    return [
        str(len(rows)),
        f"{median(row['wrong'] / row['object'] for row in rows):.1%}",
        f"{median(row['expected'] / max(row['wrong'], 1) for row in rows):.2f}",
        str(sum(row["verdict"] == "sound" and row["wrong"] > 2 * row["expected"] for row in rows)),
        f"{sum(row['verdict'] != 'sound' for row in good)} of {len(good)}",
        str(sum(row["counted"] == row["materials"] for row in rows)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=1144, help="the 144 before it have moved two thresholds")
    parser.add_argument("--count", type=int, default=72)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rows", type=Path, help="also write each scan's figures to this file, as lines of JSON")
    parser.add_argument("--discs", action="store_true", help="intricate discs on short arcs, in place of the scans")
    options, rows = parser.parse_args(), []
    if options.discs:
        discs = (
            intricate_discs(draw, arc) for draw in (specimens.carved_disc, specimens.celled_disc) for arc in (40, 30)
        )
        return print_table(["Discs", "Arc", "Mean MCC", "Worst", "Mean without the network"], discs)
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for found in pool.map(measure, range(options.first, options.first + options.count)):
            rows += found
            if options.rows:
                options.rows.write_text("".join(json.dumps(row) + "\n" for row in rows))
    groups = {name: [row for row in rows if row["group"] == name] for name in (*specimens.GROUPS, "learned prior")}
    groups["all but the learned prior"] = [row for row in rows if row["group"] != "learned prior"]
    groups["metal pins in plastic"] = [row for row in rows if row["name"].startswith("connector")]
    header = ["Group", "Scans", "Median wrong", "Median predicted", "Sound yet over twice as wrong as expected"]
    print_table(
        [*header, "Good yet not sound", "Materials counted right"],
        [[name, *summary(own)] for name, own in groups.items() if own],
    )


if __name__ == "__main__":
    main()
