"""Time the projectors beside ASTRA's CPU projectors, scikit-image and deepinv, and measure how they scale.

python experiments/benchmarks/projectors.py [astra] [peers] [scaling] [assembly]
"""

import argparse
import json
import re
import time
import warnings
from contextlib import contextmanager

import numpy as np
import torch
from timing import best_times, in_new_process, peak_memory, print_table

import torchtomo as tt


def projector(size, views, beam="parallel", model="line"):
    """Return a projector with as many bins as the image has columns, each one pixel wide at the axis."""
    angles = np.arange(views) * np.pi / views
    if beam == "parallel":
        rays = tt.ParallelBeam(angles, size)
    else:
        rays = tt.FanBeam(2 * angles, size, 2.0, source_to_origin=4 * size, source_to_detector=8 * size)
    return tt.Projector(rays, tt.Grid((size, size)), model)


def ours(A, slices=1):
    x = torch.rand(slices, *A.image_shape, generator=torch.Generator().manual_seed(0))
    b = A(x)
    return (lambda: A(x)), (lambda: A.T(b))


@contextmanager
def astra_calls(A):
    """Give ASTRA's forward and adjoint, set up beforehand so that only the projection itself is timed."""
    import astra

    rays, pixels = tt.to_astra(A.beam, A.grid)
    kernel = {"joseph": "linear"}.get(A.model, A.model) + ("_fanflat" if isinstance(A.beam, tt.FanBeam) else "")
    handle = astra.create_projector(kernel, rays, pixels)
    x, b = np.random.default_rng(0).random(A.image_shape, np.float32), np.zeros(A.data_shape, np.float32)
    data = [astra.data2d.link("-vol", pixels, x), astra.data2d.link("-sino", rays, b)]
    data.append(astra.data2d.create("-vol", pixels))
    common = {"ProjectorId": handle, "ProjectionDataId": data[1]}
    forward = astra.algorithm.create({"type": "FP", "VolumeDataId": data[0], **common})
    adjoint = astra.algorithm.create({"type": "BP", "ReconstructionDataId": data[2], **common})
    yield (lambda: astra.algorithm.run(forward)), (lambda: astra.algorithm.run(adjoint))
    difference = np.linalg.norm(A(x).numpy() - b) / np.linalg.norm(b)
    if not difference < 0.01:
        raise RuntimeError(f"ASTRA's sinogram differs from ours by {difference:.1%}, so the times do not compare.")
    astra.algorithm.delete([forward, adjoint])
    astra.data2d.delete(data)
    astra.projector.delete(handle)


def skimage_calls(A):
    from skimage.transform import iradon, radon

    x, theta = np.zeros(A.image_shape, np.float32), A.beam.angles.rad2deg().numpy()
    b = np.ones(A.data_shape[::-1], np.float32)
    return (lambda: radon(x, theta)), (lambda: iradon(b, theta, filter_name=None))


def deepinv_calls(A):
    from deepinv.physics import Tomography

    # Its interpolating back-projection is not the exact adjoint, but is the faster of its two.
    physics = Tomography(
        A.beam.angles.rad2deg().float(), A.image_shape[0], circle=True, normalize=False, adjoint_via_backprop=False
    )
    x = torch.rand(1, 1, *A.image_shape)
    b = physics.A(x)
    return (lambda: physics.A(x)), (lambda: physics.A_adjoint(b))


def both_ways(contenders, seconds=0.6):
    """Return the milliseconds of each contender's forward projection, then of each adjoint."""
    ways = ({name: calls[way] for name, calls in contenders.items()} for way in (0, 1))
    return [{name: 1e3 * t for name, t in best_times(way, seconds=seconds).items()} for way in ways]


def against_astra(size, views):
    def rows():
        cases = ["line parallel", "line fan", "joseph parallel", "strip parallel", "strip fan"]
        for model, beam in map(str.split, cases):
            A = projector(size, views, beam, model)
            with astra_calls(A) as calls:
                times = both_ways({"astra": calls, "one": ours(A), "batch": ours(A, 32)})
            for way, t in zip(("forward", "adjoint"), times, strict=True):
                batch = t["batch"] / 32
                yield f"{model}, {beam}, {way}", t["astra"], t["one"], t["astra"] / t["one"], batch, t["astra"] / batch

    header = [f"{size}², {views} views", "ASTRA, ms", "One slice, ms", "Speed-up", "Per slice of 32, ms", "Speed-up"]
    print_table(header, rows())


def against_peers(cases):
    def rows():
        for size, views in cases:
            A = projector(size, views)
            with astra_calls(A) as calls:
                times = both_ways(
                    {"ours": ours(A), "astra": calls, "sk": skimage_calls(A), "di": deepinv_calls(A)}, 0.2
                )
            yield (
                f"{size}², {views} views",
                *(" / ".join(f"{float(f'{t[name]:.3g}'):,g}" for t in times) for name in times[0]),
            )

    with warnings.catch_warnings(action="ignore"):
        print_table(["Forward / adjoint, ms", "torchtomo", "ASTRA", "scikit-image", "deepinv"], rows())


def first_use(size, views):
    """Print what a new process pays for its first projection, and the memory that a large one takes."""
    start = time.perf_counter()
    _, adjoint = ours(projector(64, 8))
    first = time.perf_counter() - start
    adjoint()

    def project():
        A = projector(size, views)
        A.T(A(torch.ones(size, size)))

    print(json.dumps([first, peak_memory(project) / (4 * size * (size + views))]))


def scaling(size, views, large):
    base, more_views = projector(size, views), projector(size, 10 * views)
    times = both_ways({"base": ours(base, 4), "views": ours(more_views, 4), "slices": ours(base, 40)})
    rows = [
        (f"Time for 10 times the {more} (from {size}², {views} views, 4 slices), {way}", t[more] / t["base"])
        for more in ("views", "slices")
        for way, t in zip(("forward", "adjoint"), times, strict=True)
    ]
    first, memory = in_new_process(__file__, "--first-use", *large)
    rows.append((f"Peak memory of A.T(A(x)) at {large[0]}², {large[1]} views, over image plus sinogram", memory))
    rows.append(("First projector and projection in a new process, imports of Numba and SciPy included, s", first))
    rows.append(("One call on a tiny image, µs", 1e3 * both_ways({"tiny": ours(projector(8, 4))})[0]["tiny"]))
    print_table(["Measure", "Value"], rows)


def assembly():
    """Count the packed and the scalar multiply-adds in each kernel, compiled anew since cached code has no text."""
    import numba

    from torchtomo.kernels.projection.cpu import batch, few, single, tiles, windows

    for call in (
        *ours(projector(32, 4)),
        *ours(projector(32, 4), 4),
        *ours(projector(32, 4, model="strip")),
        *ours(projector(32, 4, model="strip"), 16),
    ):
        call()

    def rows():
        general = single.forward, single.adjoint, few.adjoint, batch.forward, batch.adjoint
        for kernel in (windows.forward, tiles.adjoint, *general):
            for signature in kernel.signatures[:1]:
                text = numba.njit(signature, error_model="numpy")(kernel.py_func).inspect_asm(signature)
                counts = (len(re.findall(rf"vfn?m(add|sub)\d+{kind}", text)) for kind in ("ps.*zmm", "ps.*ymm", "ss"))
                yield f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}", *counts

    print_table(["Multiply-adds in", "16 lanes", "8 lanes", "1 lane"], rows())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "tables", nargs="*", default=["astra", "peers", "scaling"], help="astra, peers, scaling, assembly"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--first-use", nargs=2, type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.first_use:
        return first_use(*options.first_use)
    cases = [(128, 8), (128, 180), (512, 8), (512, 360), (2048, 8), (2048, 90)]
    tables = {
        "astra": lambda: against_astra(*((64, 16) if options.quick else (512, 360))),
        "peers": lambda: against_peers(cases[:1] if options.quick else cases),
        "scaling": lambda: scaling(*((64, 4, (256, 90)) if options.quick else (512, 36, (2048, 1800)))),
        "assembly": assembly,
    }
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()!r}; choose from {', '.join(tables)}")
    print(f"{torch.get_num_threads()} threads, float32")
    for name in options.tables:
        tables[name]()


if __name__ == "__main__":
    main()
