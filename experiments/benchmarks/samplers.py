"""Time the samplers beside one SciPy CSR product with the same matrix, in a volume, and with logging.

A figure is the time of a whole call, start included, divided by its chains and by their proposals per pixel, in
SciPy products. Only PART has proposals that it does not evaluate. The samplers use torch's threads, and SciPy one.
"""

import argparse
import math
import tempfile
import time
from functools import partial
from unittest.mock import patch

import scipy.sparse
import torch
from timing import best_times, print_table

import torchtomo as tt
from torchtomo.samplers import voxels

CHAINS, SWEEPS = 30, 12


def problem(size, views):
    beam = tt.ParallelBeam(torch.arange(views) * math.pi / views, 2 * math.ceil(size / math.sqrt(2)))
    A = tt.Projector(beam, tt.Grid((size, size)))
    x = tt.simulation.blobs((size, size))
    return A, x, A(x)


def samplers(A, b, sweeps):
    """Return each sampler's call, and the most SciPy products that it should take."""
    moves = {"evaluations": sweeps * math.prod(A.image_shape)}
    grey = partial(tt.metropolis, zero_tolerance=None, **moves)
    calls = {
        "gibbs": (partial(tt.gibbs, iterations=sweeps), 2),
        "anneal": (partial(tt.anneal, rejections=None, **moves), 2),
        "random_search": (partial(tt.random_search, **moves), 6),
        "part": (partial(tt.part, **moves), 6),
        "metropolis, negotiation, fixed": (partial(grey, mutation="negotiation", sampling="fixed"), 6),
        "metropolis, assignment, fixed": (partial(grey, sampling="fixed"), ""),
        "metropolis, assignment, sequential": (partial(grey, sampling="sequential"), ""),
    }
    return {name: (partial(call, A, b, chains=CHAINS), limit) for name, (call, limit) in calls.items()}


def speed(size, views, only):
    A, x, b = problem(size, views)
    sparse = A.to_sparse()
    parts = sparse.values().numpy(), sparse.col_indices().int().numpy(), sparse.crow_indices().int().numpy()
    matrix, image = scipy.sparse.csr_array(parts, shape=sparse.shape), x.flatten().numpy()

    def products():
        # As many as a call makes sweeps. The best of many short calls would dodge the machine's busy spells.
        for _ in range(CHAINS * SWEEPS):
            matrix @ image

    for name, (call, limit) in samplers(A, b, SWEEPS).items():
        if only in name:
            chains, times = call(), best_times({"ours": call, "scipy": products})
            proposals, evaluations = int(chains.proposals.sum()), int(chains.evaluations.sum())
            cost = times["ours"] / times["scipy"] * CHAINS * SWEEPS * size**2
            rate = proposals / times["ours"] / 1e6
            yield name, f"{size}², {views} views", rate, cost / proposals, cost / evaluations, limit


def volume(size, views, only):
    """Time whole calls on a cone beam, with the matrix stored and with its columns computed."""
    distances = {"source_to_origin": 4 * size, "source_to_detector": 8 * size}
    beam = tt.ConeBeam(torch.arange(views) * math.pi / views, size, size, bin_size=2.0, **distances)
    stored, computed = (tt.Projector(beam, tt.Grid((size,) * 3)) for _ in range(2))
    places = torch.cartesian_prod(*[torch.linspace(-1, 1, size)] * 3)
    b = stored((places.norm(dim=1) < 0.7).float().view(stored.image_shape))
    with patch.object(voxels, "_MOST_STORED", 0):
        tt.gibbs(computed, b, iterations=0, chains=1)  # a projector keeps the kind of columns that it was first given
    calls = {kind: samplers(A, b, 4) for kind, A in (("stored", stored), ("computed", computed))}
    for name in "gibbs", "anneal", "metropolis, assignment, fixed":
        if only in name:
            contenders = {kind: partial(some[name][0], chains=4) for kind, some in calls.items()}
            proposals, times = int(contenders["stored"]().proposals.sum()), best_times(contenders)
            rates = (proposals / seconds / 1e6 for seconds in times.values())
            yield name, *rates, times["computed"] / times["stored"]


class TimedTensorBoard(tt.TensorBoard):
    """Count the time spent on logging, which includes computing the figures and images that are logged."""

    seconds = 0.0

    def timed(self, method, *arguments):
        began = time.perf_counter()
        method(*arguments)
        self.seconds += time.perf_counter() - began

    def start(self, *run):
        self.timed(super().start, *run)

    def __call__(self, step):
        self.timed(super().__call__, step)

    def finish(self):
        self.timed(super().finish)


def logging(only):
    A, _, b = problem(128, 16)
    with tempfile.TemporaryDirectory() as folder:
        tt.gibbs(A, b, iterations=1, callbacks=[tt.TensorBoard(folder)])  # imports TensorBoard
        calls = samplers(A, b, 200)
        cases = [
            ("gibbs", None),
            ("gibbs", 10),
            ("anneal", None),
            ("part", None),
            ("metropolis, assignment, fixed", None),
        ]
        for name, every in cases:
            if only in name:
                log, began = TimedTensorBoard(folder, every=every), time.perf_counter()
                calls[name][0](callbacks=[log], **({"evaluations": 500_000} if name == "part" else {}))
                seconds = time.perf_counter() - began
                yield (
                    name + (f", every={every}" if every else ""),
                    seconds,
                    f"{log.seconds / (seconds - log.seconds):.1%}",
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="time the samplers with this in their name")
    parser.add_argument("--table", choices=["speed", "volume", "logging"], help="print just one table")
    arguments = parser.parse_args()
    print(f"{CHAINS} chains on {torch.get_num_threads()} threads")
    if arguments.table in (None, "speed"):
        header = "Sampler", "Case", "Million proposals a second", "Per proposal", "Per evaluation", "Limit"
        print_table(header, (row for case in ((64, 32), (256, 8)) for row in speed(*case, arguments.only)))
    if arguments.table in (None, "volume"):
        header = "Sampler", "Stored: million proposals a second", "Computed", "Time, computed over stored"
        print_table(header, volume(48, 8, arguments.only))
    if arguments.table in (None, "logging"):
        print_table(("Sampler", "Seconds", "TensorBoard adds"), logging(arguments.only))
