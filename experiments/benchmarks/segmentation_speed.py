"""The seconds that the automatic method takes on a device, in a second call of the same process.

python experiments/benchmarks/segmentation_speed.py [--device cuda] [slice] [molar] [large] [board] [cone]
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import objects
import parts
import torch
from timing import print_table

import torchtomo as tt
from torchtomo import simulation


def board(is_steep: bool) -> Callable[..., tt.Reconstruction]:
    """Return the reconstruction of a board with holes from 12 views: by laminography at 45°, or in a level cone."""
    holes = [simulation.Cylinder(-0.03, (4.0, 4.0, 6.0), (x, y, 0.0)) for x in (-20, 0, 20) for y in (-15, 15)]
    part = simulation.Phantom([simulation.Box(0.03, (30.0, 28.0, 6.0)), *holes])
    angles = torch.arange(12, dtype=torch.float64) * math.tau / 12
    beam = tt.ConeBeam(angles / 2, 36, 96, 2.0, source_to_origin=300, source_to_detector=600)
    if is_steep:
        cos, sin, one = angles.cos(), angles.sin(), torch.ones_like(angles)
        source = 300 * torch.stack([sin, -cos, one], 1) / math.sqrt(2)
        across, down = 2 * torch.stack([cos, sin, 0 * one], 1), math.sqrt(2) * torch.stack([sin, -cos, -one], 1)
        beam = tt.VectorBeam3D(torch.cat([source, -source, across, down], 1), 88, 96)
    scan = tt.Scan(simulation.add_poisson_noise(part.project(beam), 1e5), beam)
    return partial(tt.reconstruct, scan, materials=2, grid=tt.Grid((32, 88, 88)))


SCANS = {
    "slice": ("Disc ta, 512², 8 views", lambda: objects.disc("ta", views=8).reconstruct),
    "molar": ("The molar, 150³, 8 views", lambda: parts.measured("molar", 8).reconstruct),
    "large": ("A casting, 256³, 12 views", lambda: parts.simulated("casting", 12, size=256, seed=11).reconstruct),
    "board": ("Laminography, 32 × 88 × 88, 12 views", partial(board, is_steep=True)),
    "cone": ("That board in a level cone", partial(board, is_steep=False)),
}


def seconds(reconstruct: Callable[..., tt.Reconstruction], device: str) -> float:
    began = time.perf_counter()
    reconstruct(device=device).labels.cpu()
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scans", nargs="*", metavar="SCAN")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if unknown := set(options.scans) - set(SCANS):
        parser.error(f"there is no scan {unknown.pop()!r}; choose from {', '.join(SCANS)}")
    warnings.simplefilter("ignore")
    calls = ((title, make()) for title, make in map(SCANS.get, options.scans or SCANS))
    rows = ([title, seconds(call, options.device), seconds(call, options.device)] for title, call in calls)
    print_table(["Scan", "First call, s", "Second call, s"], rows)


if __name__ == "__main__":
    main()
