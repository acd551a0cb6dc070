"""The automatic method on volumes, at its defaults.

python experiments/benchmarks/segmentation3d.py [measured] [stability] [simulated] [stacks] [speed] [large]
"""

import argparse
import json
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import parts
import pictures
import torch
from timing import in_new_process, peak_memory, print_table

import torchtomo as tt

SEED = 11  # of the simulated parts; the defaults were chosen on others
EVERY = 12  # slices, of which one is also solved on its own


def scores(part: parts.Part, result: tt.Reconstruction) -> list[str]:
    fdk = part.reconstruct(method="fbp", filter="hann", materials=2).labels
    dense = f"{part.mcc(result.labels, 2):.3f}" if part.materials > 2 else ""
    figures = [f"{part.mcc(result.labels):.4f}", dense, f"{part.mcc(fdk):.3f}", f"{part.predicted(result):.2f}"]
    return [*figures, len(result.warnings), f"{result.report['seconds']:.0f}"]


def measured(folder: Path):
    scans = [(name, views, False) for name in ("molar", "cylinder", "bones") for views in (8, 12, 20)]
    for name, views, own in [("molar", 4, False), *scans, ("cylinder", 15, True)]:
        part = parts.measured(name, views, own)
        result = part.reconstruct()
        if (name, views) == ("molar", 8):
            pictures.volume(folder / "molar.png", part, result)
        yield name, f"its own {views}" if own else views, *scores(part, result)


def stability():
    """Yield the MCC of a measured scan as it is, with another seed, and binned 2 × 2 but on the same grid."""
    for name in "bones", "molar":
        part = parts.measured(name, 8)
        binned = replace(part, scan=tt.preprocess(part.scan, binning=2))
        results = part.reconstruct(), part.reconstruct(seed=1), binned.reconstruct()
        yield name, *(f"{part.mcc(result.labels):.3f}" for result in results)


def simulated():
    for family in parts.FAMILIES:
        part = parts.simulated(family, 6, seed=SEED)
        yield family, 6, *scores(part, part.reconstruct())


def stacks():
    for views in 4, 6:
        for family in parts.FAMILIES:
            part = parts.simulated(family, views, seed=SEED, cone=False)
            joined, some = part.reconstruct(), slice(EVERY // 2, None, EVERY)
            alone = tt.reconstruct(tt.Scan(part.scan.sinogram[some], part.scan.beam), materials=2, coupling=0)
            ours, theirs = (int((labels != part.truth[some]).sum()) for labels in (joined.labels[some], alone.labels))
            yield family, views, f"{ours:,}", f"{theirs:,}", f"{ours / theirs:.2f}", f"{part.predicted(joined):.2f}"


def saved_part(size: int, folder: str) -> Path:
    part, path = parts.simulated("casting", 12, size=size, seed=SEED), Path(folder) / "part.pt"
    torch.save(part, path)
    return path


def timed_run(path: str, memory: str) -> None:
    """Print the seconds, the peak memory of the whole process, the slabs and the score of a run into a folder."""
    import psutil

    part, results = torch.load(path, weights_only=False), []
    before = psutil.Process().memory_info().rss
    options = {"output": Path(path).with_name("out"), "memory": None if memory == "default" else memory}
    began = time.perf_counter()
    peak = before + peak_memory(lambda: results.append(part.reconstruct(**options)))
    seconds = time.perf_counter() - began
    print(json.dumps([seconds, peak / 1e9, len(results[0].report["chunks"]), f"{part.mcc(results[0].labels):.4f}"]))


def speed(iterations: int = 2):
    """RTK's iterations all take as long, so a few are timed."""
    from rtk_peer import Rtk

    with tempfile.TemporaryDirectory() as folder:
        part = torch.load(path := saved_part(256, folder), weights_only=False)
        seconds, *rest = in_new_process(__file__, "--run", path, "default")
    sart = Rtk(part.scan.beam, part.grid, torch.get_num_threads()).sart(part.scan.sinogram, iterations)
    began = time.perf_counter()
    sart()
    theirs = (time.perf_counter() - began) * 100 / iterations
    yield seconds, *rest, theirs, seconds / theirs


def large():
    with tempfile.TemporaryDirectory() as folder:
        yield in_new_process(__file__, "--run", saved_part(512, folder), "8GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE")
    parser.add_argument("--pictures", type=Path, default=Path(__file__).parents[2] / "docs" / "images")
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.run:
        return timed_run(*options.run)
    scored = ["Object", "Views", "MCC", "Of its densest material", "FDK + Otsu", "Predicted", "Warnings", "Seconds"]
    run = ["Seconds", "Peak memory, GB", "Slabs", "MCC"]
    tables = {
        "measured": (scored, measured(options.pictures)),
        "stability": (["Object", "MCC from 8 views", "With another seed", "Binned"], stability()),
        "simulated": (scored, simulated()),
        "stacks": (["Part", "Views", "Wrong voxels, joined", "Slice by slice", "Ratio", "Predicted"], stacks()),
        "speed": ([*run, "100 iterations of RTK's SART, s", "Ratio"], speed()),
        "large": (run, large()),
    }
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()!r}; choose from {', '.join(tables)}")
    for name in options.tables or tables:
        print_table(*tables[name])


if __name__ == "__main__":
    main()
