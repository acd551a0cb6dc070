"""How many added pores `reference=` finds from four views of a part that is slightly moved, and how many false ones.

    python experiments/benchmarks/reference.py [--first N] [--slices N] [--volumes N]

The pores are 5 pixels wide, four to a part. Parts are drawn finer than they are reconstructed, turned by up to 5° and
shifted by up to 3% of the grid. The settings were chosen on slices of other numbers. It needs the extra "spectra".
"""

import argparse
import math
import warnings

import numpy as np
import specimens
import torch
from scipy import ndimage
from timing import print_table

import torchtomo as tt

LEVELS, PORES = torch.tensor([0, 0.02, 0.035, 0.06]), 4
ANGLES = 0.2 + torch.arange(4) * math.pi / 4


def a_slice(number: int) -> tuple[np.ndarray, int, tt.ParallelBeam]:
    """Return a part's labels, how many of their pixels make one of the result, and its beam."""
    canvas = specimens.Canvas(512, np.random.default_rng(number))
    (specimens.plate, specimens.porous, specimens.composite)[number % 3](canvas)
    return canvas.labels, 4, tt.ParallelBeam(ANGLES, 140)


def a_volume(number: int) -> tuple[np.ndarray, int, tt.ConeBeam]:
    part = tt.simulation.casting(29.0, seed=number).image(tt.Grid((192,) * 3, 1 / 3))
    return (part > 0).long().numpy(), 3, tt.ConeBeam(ANGLES, 72, 72, 2.0, source_to_origin=300, source_to_detector=600)


def count(draw, number: int) -> tuple[int, int, float]:
    """Return the pores that were found, the false ones, and the expected over the true wrong pixels."""
    (good, fine, beam), rng = draw(number), np.random.default_rng([number, 2])
    part = ndimage.rotate(good, rng.uniform(-5, 5), (-2, -1), reshape=False, order=0)
    part = ndimage.shift(part, rng.uniform(-0.03, 0.03, part.ndim) * len(part), order=0)
    pixels, centres = (slice(fine // 2, None, fine),) * part.ndim, []
    for _ in range(PORES):
        centres.append(rng.choice(np.argwhere(ndimage.distance_transform_edt(part[pixels] == 1) > 3.5)))
        places = np.ogrid[tuple(map(slice, part.shape))]
        part[
            sum((axis - fine * at - fine // 2) ** 2 for axis, at in zip(places, centres[-1], strict=True))
            < (2.5 * fine) ** 2
        ] = 0
    b = tt.Projector(beam, tt.Grid(part.shape, 1 / fine))(LEVELS[part])
    b = tt.simulation.add_poisson_noise(tt.simulation.harden(b, 0.2), (1e4, 1e5)[number % 2], seed=number)
    result = tt.reconstruct(tt.Scan(b, beam), reference=good[pixels], grid=tt.Grid(good[pixels].shape))
    pores, found = ndimage.label((result.difference.bool() & (result.labels == 0)).numpy())
    hits = [pores[tuple(slice(at - 1, at + 2) for at in centre)].max() for centre in centres]
    wrong = (result.labels.numpy() != part[pixels]).sum()
    return np.count_nonzero(hits), found - len(set(hits) - {0}), float(result.uncertainty.sum() / wrong)


def row(name: str, draw, numbers: range) -> list:
    found, false, predicted = zip(*(count(draw, number) for number in numbers), strict=True)
    return [
        name,
        str(len(numbers)),
        f"{sum(found)} of {PORES * len(numbers)}",
        str(sum(false)),
        float(np.median(predicted)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--slices", type=int, default=30)
    parser.add_argument("--volumes", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    kinds = ("Slices, 128²", a_slice, options.slices), ("Castings, 64³, cone", a_volume, options.volumes)
    rows = (row(name, draw, range(options.first, options.first + scans)) for name, draw, scans in kinds if scans)
    print_table(["Parts", "Scans", "Pores found", "False pores", "Median predicted"], rows)


if __name__ == "__main__":
    main()
