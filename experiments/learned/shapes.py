"""Count the wrong pixels that `reconstruct` leaves with and without the shipped shape prior.

    python experiments/learned/shapes.py measured     # the HTC 2022 discs, from TORCHTOMO_DATA
    python experiments/learned/shapes.py outside      # a simulated object unlike any in the training

Each prints a table and draws docs/images/learned-NAME.png.
"""

import argparse
import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch.nn import functional

import torchtomo as tt

ROOT = Path(__file__).parents[2]
ARCS = {"60° arc": 60, "30° arc": 30}


def measured():
    """Yield each case's name, scan, grid and true labels."""
    folder = Path(os.environ.get("TORCHTOMO_DATA", ROOT.parent / "shared" / "data")) / "htc2022"
    grid = tt.Grid((512, 512), 0.148322)
    for case in "4 views", *ARCS:
        for disc in "ta", "tb", "tc", "td":
            (path,), (picture,) = folder.glob(f"*{disc}_full.mat"), folder.glob(f"*{disc}_*seg.png")
            scan, truth = tt.read_scan(path), torch.from_numpy(np.array(Image.open(picture).convert("L")) > 127)
            views = slice(0, 2 * ARCS[case] + 1) if case in ARCS else slice(0, 360, 90)
            yield case, tt.Scan(scan.sinogram[views], scan.beam[views]), grid, truth


def outside():
    """Yield cases as `measured` does, of letters on a comb: thin strokes, right angles and a regular pattern."""
    canvas = Image.new("1", (1024, 1024))
    draw = ImageDraw.Draw(canvas)
    draw.text((512, 350), "Rg5", fill=1, anchor="mm", font=ImageFont.load_default(380), stroke_width=6)
    draw.rectangle((230, 780, 800, 830), fill=1)
    for left in range(230, 790, 60):
        draw.rectangle((left, 600, left + 30, 780), fill=1)
    fine = torch.from_numpy(np.array(canvas.rotate(17))).float()
    angles = {f"{n} views": torch.arange(n) * 180 / n for n in (4, 8)} | {"60° arc": torch.arange(61.0)}
    for case, degrees in angles.items():
        beam = tt.ParallelBeam(degrees.deg2rad(), 272)
        b = tt.simulation.add_poisson_noise(tt.Projector(beam, tt.Grid(fine.shape, 0.25))(0.015 * fine), 1e5)
        yield case, tt.Scan(b, beam), tt.Grid((256, 256)), functional.avg_pool2d(fine[None], 4)[0] > 0.5


def compare(cases):
    """Return the truth and the two results for each object of each case."""
    found = {}
    for case, scan, grid, truth in cases:
        without = tt.reconstruct(scan, materials=2, grid=grid, prior=False)
        # The estimates do not depend on the prior, so passing them on only saves time.
        with_it = tt.reconstruct(scan, materials=2, grid=grid, prior="learned", **without.report["estimates"])
        found.setdefault(case, []).append((truth, (without, with_it)))
    return found


def print_table(found):
    print("| Scan | Wrong pixels without | With the prior | Removed | Expected with it | MCC |")
    print("|---|---|---|---|---|---|")
    for case, objects in found.items():
        wrong = np.array([[int((r.labels != truth).sum()) for r in results] for truth, results in objects])
        mcc = np.mean([[float(tt.metrics.mcc(r.labels, truth)) for r in results] for truth, results in objects], 0)
        expected = sum(float(results[1].uncertainty.sum()) for _, results in objects)
        cells = [" + ".join(f"{count:,}" for count in column) for column in wrong.T]
        cells += [f"{1 - wrong[:, 1].sum() / wrong[:, 0].sum():.0%}", f"{expected:,.0f}"]
        cells += [f"{mcc[0]:.3f} → {mcc[1]:.3f}"]
        print(f"| {case} | {' | '.join(cells)} |")


def draw(found, path):
    """Show each result, with wrong material in red and wrong air in blue."""
    colours = np.array([[0, 0, 0], [60, 140, 255], [235, 60, 40], [225, 225, 225]], np.uint8)
    rows, columns = len(next(iter(found.values()))), 2 * len(found)
    figure, axes = plt.subplots(rows, columns, figsize=(1.7 * columns, 1.7 * rows + 0.3), layout="constrained")
    axes = axes.reshape(rows, -1, 2)
    for column, (case, objects) in enumerate(found.items()):
        for row, (truth, results) in enumerate(objects):
            for axis, result, name in zip(axes[row, column], results, ("without", "with"), strict=True):
                axis.imshow(colours[(2 * result.labels + truth).numpy()], interpolation="nearest")
                axis.set_title("" if row else f"{case}, {name}", fontsize=10)
                axis.set_axis_off()
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(16).save(path, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=["measured", "outside"])
    name = parser.parse_args().name
    warnings.simplefilter("ignore")
    found = compare({"measured": measured, "outside": outside}[name]())
    print_table(found)
    draw(found, ROOT / "docs" / "images" / f"learned-{name}.png")
