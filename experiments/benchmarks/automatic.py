"""The automatic method at its defaults, beside ASTRA's SIRT with Otsu's threshold, and our tv and dart.

    python experiments/benchmarks/automatic.py [TABLE ...]

tv and dart are given the automatic method's calibration. The tables "views" and "unseen" together draw the pictures.
"""

import argparse
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import astra
import objects
import pictures
import torch
from objects import DISCS, Case
from timing import best_times, print_table

import torchtomo as tt
from torchtomo.pipeline.automatic import Calibration

METHODS = ("auto", "SIRT + Otsu", "tv", "dart")
MOST_VIEWS = 61  # the baselines get every second or third view of a longer arc, which keeps ASTRA's time bearable


def astra_sirt(A: tt.Projector, b: torch.Tensor, iterations: int = 100) -> torch.Tensor:
    rays, pixels = tt.to_astra(A.beam, A.grid)
    projector = astra.create_projector("line_fanflat" if "fan" in rays["type"] else "line", rays, pixels)
    sinogram, volume = astra.data2d.create("-sino", rays, b.numpy()), astra.data2d.create("-vol", pixels, 0)
    settings = {"ProjectorId": projector, "ProjectionDataId": sinogram, "ReconstructionDataId": volume}
    algorithm = astra.algorithm.create({"type": "SIRT", "option": {"MinConstraint": 0}, **settings})
    astra.algorithm.run(algorithm, iterations)
    image = astra.data2d.get(volume)
    astra.algorithm.delete(algorithm)
    astra.data2d.delete([sinogram, volume])
    astra.projector.delete(projector)
    return torch.from_numpy(image)


def compete(case: Case) -> tuple[tt.Reconstruction, dict[str, torch.Tensor]]:
    """Return the automatic result, and the labels of every method."""
    result = case.reconstruct()
    calibration = Calibration.from_dict(result.report["estimates"]["calibration"])
    views = slice(None, None, -(-len(case.b) // MOST_VIEWS))
    A, b, levels = case.A.subset(views), case.b[views], list(calibration.levels)
    grey, thresholds = astra_sirt(A, b), torch.tensor(levels).unfold(0, 2, 1).mean(1)
    A, b = calibration.align(A), calibration.linearise(b)
    labels = [
        result.labels,
        torch.bucketize(grey, tt.metrics.otsu(grey, len(levels))),
        torch.bucketize(tt.tv(A, b, bounds=(levels[0], levels[-1])), thresholds),
        torch.bucketize(tt.dart(A, b, levels=levels), thresholds),
    ]
    return result, dict(zip(METHODS, labels, strict=True))


def mean_scores(cases: Iterable[Case], kept: list) -> list[str]:
    scores, doubts = [], []
    for case in cases:
        result, labels = compete(case)
        kept.append((case, result, labels))
        scores.append([float(tt.metrics.mcc(found, case.truth)) for found in labels.values()])
        doubts.append(judge_uncertainty(case, result))
    caught, counted = torch.tensor(doubts).mean(0).tolist()
    table = torch.tensor(scores)
    return [*(f"{mean:.4f}" for mean in table.mean(0)), f"{table[:, 0].min():.3f}", f"{caught:.0%}", f"{counted:.2f}"]


def judge_uncertainty(case: Case, result: tt.Reconstruction) -> tuple[float, float]:
    """Return the share of the wrong pixels in the most uncertain tenth, and their predicted over their true number."""
    wrong, doubt = (result.labels != case.truth).flatten(), result.uncertainty.flatten()
    return float(wrong[doubt.topk(len(doubt) // 10).indices].sum() / wrong.sum()), float(doubt.sum() / wrong.sum())


def wrong_pixels(cases: Iterable[Case], kept: list) -> Iterator[list]:
    for case in cases:
        result, labels = compete(case)
        kept.append((case, result, labels))
        strict = [int((labels[name] != case.truth).sum()) for name in ("auto", "dart")]
        counts = [str(int(case.wrong(found).sum())) for found in labels.values()]
        yield [case.name, *counts, "{} / {}".format(*strict), f"{judge_uncertainty(case, result)[1]:.2f}"]


def from_any_start(name: str) -> list[str]:
    cases = (objects.disc(name, views=6, start=49 * turn) for turn in range(8))
    scores = torch.stack([tt.metrics.mcc(case.reconstruct().labels, case.truth) for case in cases])
    return [name, f"{scores.min():.3f}", f"{scores.mean():.3f}"]


def exact_images(views: int) -> list[int]:
    exact = [[not case.wrong(found).any() for found in compete(case)[1].values()] for case in objects.binary(views)]
    return torch.tensor(exact).sum(0).tolist()


def times() -> Iterator[list]:
    """Yield the shortest of two calls for each scan, beside its yardstick in the same run."""
    few = objects.disc("ta", views=8)
    scans = {"90°, 181 views": objects.disc("ta", arc=90), "721 views": objects.disc("ta", arc=360)}
    calls = {"SIRT": lambda: astra_sirt(few.A, few.b), "8 views": few.reconstruct}
    best = best_times(calls | {name: case.reconstruct for name, case in scans.items()})
    yield "8 views", best["8 views"], "100 iterations of ASTRA's SIRT", best["8 views"] / best["SIRT"]
    for name in scans:
        yield name, best[name], "8 views", best[name] / best["8 views"]
    with get_context("spawn").Manager() as manager, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        together = max(pool.map(at_once, [manager.Barrier(2)] * 2))
    yield "Two runs of 8 views at once", together, "One after the other", together / (2 * best["8 views"])


def at_once(barrier) -> float:
    """Return the seconds of a run that starts when another process does, each with its default threads."""
    case = objects.disc("ta", views=8)
    case.reconstruct()
    barrier.wait()
    start = time.perf_counter()
    case.reconstruct()
    return time.perf_counter() - start


def main() -> None:
    tables = ["views", "unseen", "arcs", "starts", "exact", "materials", "time"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", default=tables, metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--starts", type=int, default=2, help="start angles for each disc and arc")
    parser.add_argument("--pictures", type=Path, default=Path(__file__).parents[2] / "docs" / "images")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    scores = [*METHODS, "auto, worst", "Wrong pixels in the most uncertain 10%", "Predicted / true"]
    counts = ["Object", *METHODS, "auto / dart, ties to the lighter", "Predicted / true"]
    measured, simulated = [], []

    if "views" in options.tables:
        rows = ([n, *mean_scores((objects.disc(name, views=n) for name in DISCS), measured)] for n in (6, 8, 12))
        print_table(["Views", *scores], rows)
    if "unseen" in options.tables:
        print_table(counts, wrong_pixels(objects.unseen(), simulated))
    if measured and simulated:
        pictures.headline(options.pictures / "headline.png", *measured[len(DISCS) + 1])
        pictures.reliability(options.pictures / "reliability.png", measured, simulated)
    if "arcs" in options.tables:
        print_table(
            ["Arc", *scores], ([f"{n}°", *mean_scores(objects.arcs(n, options.starts), [])] for n in (90, 60, 30))
        )
    if "starts" in options.tables:
        print_table(["Disc", "6 views from 8 start angles: worst", "mean"], map(from_any_start, DISCS))
    if "exact" in options.tables:
        print_table(["Views", *METHODS], ([n, *exact_images(n)] for n in (4, 5, 6)))
    if "materials" in options.tables:
        print_table(counts, wrong_pixels([*objects.multilevel(), objects.tooth()], []))
    if "time" in options.tables:
        print_table(["Scan", "Seconds", "Against", "Ratio"], times())


if __name__ == "__main__":
    main()
