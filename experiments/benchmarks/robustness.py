"""Whether the automatic method is right, or says that it is not, on simulated scans that chose no setting.

    python experiments/benchmarks/robustness.py [--first N] [--count N] [--workers N] [--rows FILE]
    python experiments/benchmarks/robustness.py --discs
    python experiments/benchmarks/robustness.py --volumes 40
    python experiments/benchmarks/robustness.py --pores 10

It needs the extra "spectra". `specimens` and `solid_specimens` make the scans.
The settings were chosen on numbers below 1000.
"""

import argparse
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from math import dist
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import solid_specimens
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


def volumes(count: int) -> list[list]:
    """Return how the method compares with plain `tv` on so many parts, by what is hard about them."""
    rows = []
    for number in range(solid_specimens.FIRST_UNSEEN, solid_specimens.FIRST_UNSEEN + count):
        told, part = solid_specimens.specimen(number)
        result, plain = part.reconstruct(), solid_specimens.baseline(part)
        rows.append((told, part.wrong(result.labels) / plain, part.predicted(result)))
        print(number, told, f"{plain} by tv, times {rows[-1][1]:.2f}, predicted {rows[-1][2]:.2f}", flush=True)
    groups = {
        "All": rows,
        "Uniform": [row for row in rows if row[0].is_uniform],
        "Spongy, or of uneven density": [row for row in rows if not row[0].is_uniform],
        "Under a blur of 0.8 pixels or more": [row for row in rows if row[0].blur >= 0.8],
    }
    table = []
    for name, own in groups.items():
        if own:
            _, ratios, predicted = zip(*own, strict=True)
            worse, honest = sum(ratio > 1.1 for ratio in ratios), sum(0.5 <= ratio <= 2 for ratio in predicted)
            table.append([name, len(own), median(ratios), max(ratios), worse, median(predicted), honest])
    return table


def pores(count: int) -> list:
    """Return how well pores 4 to 6 voxels wide are measured under a blur. One that is missed errs by all of it."""
    errors, held = [], 0
    for number in range(solid_specimens.FIRST_UNSEEN, solid_specimens.FIRST_UNSEEN + count):
        _, part, true_pores = solid_specimens.porous_specimen(number)
        found = [row for row in part.reconstruct().measurements if row.kind == "pore"]
        for *centre, size in true_pores:
            row = next((row for row in found if dist((row.x, row.y, row.z), centre) < 2), None)
            errors.append(abs(row.size / size - 1) if row else 1.0)
            held += row is not None and row.size_low <= size <= row.size_high
    return [len(errors), f"{median(errors):.1%}", f"{held / len(errors):.0%}"]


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
    parser.add_argument("--volumes", type=int, help="so many parts in a cone beam, against plain tv")
    parser.add_argument("--pores", type=int, help="so many porous parts behind a blurred detector")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    if options.volumes:
        header = ["Parts", "Scans", "Median wrong voxels over tv's", "Worst", "Over 1.1", "Median predicted"]
        return print_table([*header, "Predicted within a factor of 2"], volumes(options.volumes))
    if options.pores:
        return print_table(["Pores", "Median error of volume", "Intervals that hold"], [pores(options.pores)])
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
