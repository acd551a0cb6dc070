"""Wrong voxels of a simulated 3D object, with its slices solved alone and coupled to their neighbours.

    python experiments/benchmarks/coupling.py

The object is projected from a grid twice as fine as the reconstruction's. The levels are not given.
"""

import argparse
import warnings

import torch
from timing import print_table

import torchtomo as tt


def simulate(slices: int, size: int, views: int, noise: float, seed: int) -> tuple[tt.Scan, torch.Tensor]:
    """Return a scan of random blobs, and their labels."""
    fine = tt.simulation.blobs((2 * slices, 2 * size, 2 * size), seed=seed)
    beam = tt.ParallelBeam(torch.arange(views) * torch.pi / views, size)
    b = tt.Projector(beam, tt.Grid((2 * size, 2 * size), 0.5))(fine.unflatten(0, (slices, 2)).mean(1) / size)
    scan = tt.Scan(tt.simulation.add_gaussian_noise(b, relative=noise, seed=seed), beam)
    return scan, torch.nn.functional.avg_pool3d(fine[None], 2)[0] > 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--slices", type=int, default=10)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--couplings", type=float, nargs="+", default=[0, 1])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    def rows():
        for views, noise in (4, 0.02), (6, 0.05), (10, 0.1):
            scan, truth = simulate(options.slices, options.size, views, noise, options.seed)
            results = (tt.reconstruct(scan, materials=2, coupling=coupling) for coupling in options.couplings)
            yield views, f"{noise:.0%}", *(f"{(result.labels != truth).float().mean():.2%}" for result in results)

    print_table(["Views", "Noise", *(f"Coupling {coupling:g}" for coupling in options.couplings)], rows())


if __name__ == "__main__":
    main()
