"""Time fbp, sirt, sart and art beside the CPU solvers of ASTRA, algotom and scikit-image."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import astra
import numpy as np
import torch
from algotom.rec.reconstruction import fbp_reconstruction
from skimage.transform import iradon
from timing import best_times, print_table

import torchtomo as tt


@contextmanager
def astra_solver(name: str, A: tt.Projector, b: torch.Tensor, model: str) -> Iterator[Callable[[int], None]]:
    """Set up one of ASTRA's algorithms, and yield the function that runs so many of its steps."""
    rays, pixels = tt.to_astra(A.beam, A.grid)
    projector = astra.create_projector(model, rays, pixels)
    data = [astra.data2d.create("-sino", rays, b.numpy()), astra.data2d.create("-vol", pixels, 0)]
    settings = {"type": name, "ProjectorId": projector, "ProjectionDataId": data[0], "ReconstructionDataId": data[1]}
    algorithm = astra.algorithm.create(settings)
    yield lambda steps: astra.algorithm.run(algorithm, steps)
    astra.algorithm.delete(algorithm)
    astra.data2d.delete(data)
    astra.projector.delete(projector)


def fbp_rows(A: tt.Projector, b: torch.Tensor) -> Iterator[list[object]]:
    sinogram, angles = b.numpy(), A.beam.angles.numpy()
    centre, degrees = (A.beam.n_bins - 1) / 2, np.degrees(angles)
    with astra_solver("FBP", A, b, "linear") as run:
        times = best_times(
            {
                "ours": lambda: tt.fbp(A, b),
                "algotom": lambda: fbp_reconstruction(
                    sinogram, centre, angles, filter_name=None, apply_log=False, gpu=False
                ),
                "ASTRA": lambda: run(1),
                "scikit-image": lambda: iradon(sinogram.T, degrees),
            }
        )
    ours = times.pop("ours")
    for peer, time in times.items():
        yield ["fbp", 1e3 * ours, peer, 1e3 * time, time / ours]


def iteration_row(method: str, A: tt.Projector, b: torch.Tensor, iterations: int, steps: int) -> list[object]:
    """Time whole calls of ours, set-up included, against ASTRA's algorithm, which needs `steps` for an iteration."""
    with astra_solver(method.upper(), A, b, "line") as run:
        times = best_times(
            {
                "ours": lambda: getattr(tt, method)(A, b, iterations=iterations),
                "ASTRA": lambda: run(iterations * steps),
            }
        )
    ours, theirs = (1e3 * time / iterations for time in times.values())
    return [f"{method}, one iteration", ours, "ASTRA", theirs, theirs / ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="pixels along a side, and bins")
    parser.add_argument("--views", type=int, default=360)
    parser.add_argument("--methods", nargs="+", default=["fbp", "sirt", "sart", "art"])
    arguments = parser.parse_args()
    size, views = arguments.size, arguments.views
    A = tt.Projector(tt.ParallelBeam(torch.arange(views) * torch.pi / views, size), tt.Grid((size, size)))
    b = tt.simulation.shepp_logan(size / 2).project(A.beam)
    # ASTRA counts a view of SART, and a ray of ART, as a step.
    work = {"sirt": (5, 1), "sart": (2, views), "art": (1, views * size)}

    def rows() -> Iterator[list[object]]:
        for method in arguments.methods:
            yield from fbp_rows(A, b) if method == "fbp" else [iteration_row(method, A, b, *work[method])]

    print(f"{size}² pixels, {views} parallel views of {size} bins, float32, {torch.get_num_threads()} threads")
    print_table(["Method", "torchtomo (ms)", "Peer", "Peer (ms)", "Times as fast"], rows())


if __name__ == "__main__":
    main()
