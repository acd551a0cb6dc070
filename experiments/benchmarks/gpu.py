"""Time the projectors, FDK, solvers and samplers on a GPU, through the public API, beside ASTRA and our targets.

python experiments/benchmarks/gpu.py [projectors] [costs] [samplers] [shapes] [break-even] [--device cpu --tiny]

Arrays are float32, contiguous and already on the device. A time is the median of whole calls, each waited for. Rows run
in another process, so one that hangs or crashes costs only its own time limit. The targets are for an H100.
"""

import argparse
import contextlib
import math
import multiprocessing
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from cone import laminography
from timing import print_table

import torchtomo as tt
from torchtomo.kernels import dispatch
from torchtomo.pipeline.check import describe_machine

TARGETS = {  # in ms for forward / back / FDK: must, and aim
    ("upright", (256, 256, 256), 12): ("0.6 / 0.7 / 1.5", "0.3 / 0.35 / 0.7"),
    ("upright", (256, 256, 256), 180): ("4 / 7.5 / 7", "2.5 / 4 / 4"),
    ("upright", (512, 512, 512), 720): ("160 / 220 / 190", "120 / 105 / 115"),
    ("parallel", (32, 512, 512), 360): ("2 / 2 / 3", "1 / 1 / 1.5"),
}
ORBITS = "upright", "rolled", "tilted", "helix", "laminography"
SHAPES = [
    *(
        ("upright", shape, 12)
        for shape in [(255, 255, 255), (257, 257, 257), (100, 300, 211), (400, 90, 90), (33,) * 3]
    ),
    ("upright", (250, 250, 250), 181),
    *(("parallel", shape, 360) for shape in [(31, 511, 511), (3, 500, 300), (1, 512, 512)]),
    *(("parallel", shape, 8) for shape in [(32, 512, 512), (8, 128, 128)]),
    ("fan", (32, 512, 512), 360),
]
SAMPLERS = {  # options under which no chain stops early
    "anneal": {"rejections": None},
    "gibbs": {},
    "part": {},
    "random_search": {},
    "metropolis": {"zero_tolerance": None},
}
FIRST_PROJECTION = """
import sys, time, torch
x = torch.ones((int(sys.argv[2]),) * 3, device=sys.argv[1])
x.sum().item()
began, n = time.perf_counter(), len(x)
import torchtomo as tt
beam = tt.ConeBeam([0.5 * i for i in range(12)], n, n, 2.0, source_to_origin=2 * n, source_to_detector=4 * n)
tt.Projector(beam, tt.Grid(x.shape))(x).sum().item()
print(time.perf_counter() - began)
"""


class Bench:
    """The measurements. A tiny one takes the same steps on small arrays, to show that they work."""

    def __init__(self, device, is_tiny):
        self.device, self.is_tiny = device, is_tiny

    def size(self, full):
        return min(full, 6 + full % 5) if self.is_tiny else full

    def once(self, call):
        """Return a call's result and its seconds."""
        wait = partial(torch.get_device_module(self.device).synchronize, self.device)
        wait()
        began = time.perf_counter()
        result = call()
        wait()
        return result, time.perf_counter() - began

    def ms(self, call):
        self.once(call)  # which compiles it
        times = [self.once(call)[1]]
        while not self.is_tiny and (len(times) < 3 or sum(times) < 0.1):
            times.append(self.once(call)[1])
        return 1e3 * statistics.median(times)

    def scan(self, kind, shape, views):
        """Return a projector, a random volume or stack, and its data. Cones have a full turn and magnify by 2."""
        shape, views = tuple(map(self.size, shape)), self.size(views)
        n, turn = max(shape[1:]), 0.01 + np.arange(views) * math.tau / views
        distances = {"source_to_origin": 2 * n, "source_to_detector": 4 * n}
        if kind in ("parallel", "fan"):
            beam = tt.FanBeam(turn, n, 2.0, **distances) if kind == "fan" else tt.ParallelBeam(turn / 2, n)
        elif kind == "laminography":
            beam = laminography(n, views, 30)
        else:
            pose = {"rolled": {"roll": 0.03}, "tilted": {"tilt": 0.1}, "helix": {"rise": shape[0] / 2}}.get(kind, {})
            beam = tt.ConeBeam(turn, shape[0], n, 2.0, **distances, **pose)
        A, x = tt.Projector(beam, tt.Grid(shape[-beam.ndim :])), torch.rand(shape, device=self.device)
        return A, x, A(x)

    def projector(self, kind, shape, views):
        A, x, b = self.scan(kind, shape, views)
        # <A x, A x> = <x, Aᵀ A x>: a fast kernel that is wrong at this size should not pass unseen.
        mismatch = abs(float((x * A.T(b)).sum(dtype=torch.float64) / b.square().sum(dtype=torch.float64)) - 1)
        if not mismatch < 1e-4:
            raise ArithmeticError(f"the adjoint is off by {mismatch:.1e}")
        return [self.ms(call) for call in (partial(A, x), partial(A.T, b), partial(tt.fbp, A, b))]

    def astra(self, kind, shape, views):
        import astra_peer

        A, x, b = self.scan(kind, shape, views)
        try:
            calls = astra_peer.calls(A, x, b)
            if not (error := abs(float(calls[0]().norm() / b.norm()) - 1)) < 0.05:
                raise ArithmeticError(f"its projection differs from ours by {error:.0%}")
            return [self.ms(call) for call in calls]
        finally:
            astra_peer.release()

    def against_astra(self):
        """Return why ASTRA cannot be timed, if so."""
        try:
            import astra
        except ImportError as error:
            return f"does not import: {error}"
        return None if self.device.type == "cuda" and astra.use_cuda() else "has no GPU"

    def iteration(self, name):
        """Return the time that one more iteration takes, over that of a projection and its adjoint."""
        A, x, b = self.scan("upright", (256,) * 3, 12)
        more = self.size(100)
        short, long = (self.ms(partial(getattr(tt, name), A, b, iterations=5 + n)) for n in (0, more))
        return (long - short) / more / (self.ms(partial(A, x)) + self.ms(partial(A.T, b)))

    def memory(self, *case):
        """Return the most bytes that a new projector's `A.T(A(x))` adds to `x`, over a volume's and its data's."""
        if self.device.type != "cuda":
            return "only on a GPU"
        A, x, b = self.scan(*case)
        A = tt.Projector(A.beam, A.grid)
        torch.cuda.reset_peak_memory_stats(self.device)
        before = torch.cuda.memory_allocated(self.device)
        A.T(A(x))
        return (torch.cuda.max_memory_allocated(self.device) - before) / (x.nbytes + b.nbytes)

    def first_projection(self):
        command = [sys.executable, "-c", FIRST_PROJECTION, str(self.device), str(self.size(256))]
        # The first process fills the caches.
        return [float(subprocess.check_output(command)) for _ in range(1 if self.is_tiny else 2)][-1]

    def slice_scan(self, on_cpu):
        """Return a projector at 64² with 32 views, noisy data, and the back end that keeps them in place."""
        n, views = self.size(64), self.size(32)
        A = tt.Projector(tt.ParallelBeam(np.arange(views) * math.pi / views, n), tt.Grid((n, n)))
        b = tt.simulation.add_gaussian_noise(tt.simulation.crescent(0.4 * n, 1.0).project(A.beam), relative=0.01)
        return (A, b, "numba") if on_cpu or self.device.type == "cpu" else (A, b.to(self.device), "triton")

    def proposals(self, name, chains, cores=None, seconds=0.1):
        """Return a whole call's million proposals a second, on the device or on so many of the CPU's cores."""
        A, b, backend = self.slice_scan(on_cpu=bool(cores))
        threads = torch.get_num_threads()

        def run(sweeps):
            budget = {"iterations": sweeps} if name == "gibbs" else {"evaluations": sweeps * math.prod(A.image_shape)}
            return getattr(tt, name)(A, b, chains=self.size(chains), backend=backend, **budget, **SAMPLERS[name])

        torch.set_num_threads(cores or threads)
        try:
            run(1)
            for sweeps in 2, 8, 32, 128, 512:  # until the start counts for little
                found, taken = self.once(partial(run, sweeps))
                if taken > seconds or self.is_tiny:
                    break
            return int(found.proposals.sum()) / taken / 1e6
        finally:
            torch.set_num_threads(threads)

    def sweeps(self, slices, cores=None):
        """Return the slices a second of ten sweeps of ART."""
        A, b, backend = self.slice_scan(on_cpu=bool(cores))
        b = b.repeat(self.size(slices), 1, 1)
        return 1e3 * len(b) / self.ms(partial(tt.art, A, b, iterations=10, backend=backend))


def observed(call):
    """Return a measurement, unless some of its work left the device."""
    with dispatch.recording() as detours, warnings.catch_warnings(action="ignore"):
        value = call()
    if detours:
        raise RuntimeError(f"{detours[0].what} fell back, since {detours[0].cause}")
    return value


class Worker:
    """Runs the methods of a `Bench` in another process, and returns a figure or else the words for what went wrong."""

    def __init__(self, bench, row_seconds, total_seconds):
        self.bench, self.row_seconds, self.deadline = bench, row_seconds, time.monotonic() + total_seconds
        self.pool, self.failures = None, 0

    def __call__(self, method, *arguments):
        if (limit := min(self.row_seconds, self.deadline - time.monotonic())) <= 0:
            self.failures += 1
            return "FAILED: no time was left"
        self.pool = self.pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self.pool.submit(observed, partial(method, self.bench, *arguments)).result(limit)
        except Exception as error:
            self.close()  # after a kernel's fault, every later call of that process would fail
            self.failures += 1
            cause = f"over {limit:.0f} s" if isinstance(error, TimeoutError) else f"{type(error).__name__}: {error}"
            return "FAILED: " + " ".join(cause.replace("|", "/").split())[:200]

    def close(self):
        if self.pool:
            for process in multiprocessing.active_children():
                process.kill()
            self.pool.shutdown()
        self.pool = None


def cell(value):
    return " / ".join(f"{float(f'{one:.3g}'):,g}" for one in value) if isinstance(value, list) else value


def ratio(ours, theirs):
    """Divide figures, or lists of them, unless one has failed."""
    if isinstance(ours, str) or isinstance(theirs, str):
        return ""
    return cell([a / b for a, b in zip(ours, theirs, strict=False)]) if isinstance(ours, list) else ours / theirs


def title(kind, shape, views):
    return f"{'Cone, ' * (kind in ORBITS[:4])}{kind}, {' × '.join(map(str, shape))}, {views} views".capitalize()


def projectors(run):
    objection = run(Bench.against_astra)

    def rows():
        for case, targets in TARGETS.items():
            ours = cell(run(Bench.projector, *case))
            yield title(*case), ours, objection or cell(run(Bench.astra, *case)), *targets

    print_table(["Forward / back / FDK, ms", "torchtomo", "ASTRA", "Must", "Aim"], rows())


def costs(run):
    def rows():
        for name in "sirt", "tv":
            yield f"An iteration of {name} at 256³, 12 views, over forward + back", run(Bench.iteration, name), 1.6, 1.2
        for case in TARGETS:
            yield f"Peak memory beyond x, over volume + projections. {title(*case)}", run(Bench.memory, *case), 2.5, 1.5
        yield "A new process to its first projection, s over torch and CUDA", run(Bench.first_projection), 1, 0.3

    print_table(["Cost", "torchtomo", "Must", "Aim"], rows())


def samplers(run):
    targets = dict.fromkeys(["anneal", "gibbs"], ("1,000", "3,000"))
    targets |= dict.fromkeys(["part", "metropolis"], ("30×", "100×"))

    def rows():
        for name in SAMPLERS:
            ours, cpu = (run(Bench.proposals, name, 4096, cores, 0.5) for cores in (None, 2))
            yield name, ours, cpu, ratio(ours, cpu), *targets.get(name, ("", ""))

    header = "Million proposals a second, 4,096 chains at 64², 32 views"
    print_table([header, "Device", "Two CPU cores", "Speed-up", "Must", "Aim"], rows())


def shapes(run):
    def orbits():
        for views in 12, 180:
            upright = run(Bench.projector, "upright", (256,) * 3, views)
            for kind in ORBITS[1:]:
                times = run(Bench.projector, kind, (256,) * 3, views)
                yield title(kind, (256,) * 3, views), cell(times), ratio(times, upright)

    def sizes():
        for kind, shape, views in SHAPES:
            times = run(Bench.projector, kind, shape, views)
            yield title(kind, shape, views), cell(times), ratio(times, [math.prod(shape) * views / 1e9] * 3)

    print_table(["Forward / back / FDK", "ms", "Over the upright case, which must be at most 2"], orbits())
    print_table(["Forward / back / FDK", "ms", "ps for a voxel and a view"], sizes())


def break_even(run):
    counts, cores = (8, 32, 128, 512, 2048), torch.get_num_threads()

    def row(name, *measure):
        rates = [(run(*measure, count), run(*measure, count, cores)) for count in counts]
        return name, *(ratio(*pair) or next(one for one in pair if isinstance(one, str)) for pair in rates)

    def rows():
        yield from (row(name, Bench.proposals, name) for name in SAMPLERS)
        yield row("art", Bench.sweeps)

    print_table([f"The device's speed over that of {cores} cores, by chains or slices", *map(str, counts)], rows())


def main():
    tables = {table.__name__.replace("_", "-"): table for table in (projectors, costs, samplers, shapes, break_even)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", help="all by default")
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--tiny", action="store_true", help="try the script on small arrays; its figures mean nothing")
    parser.add_argument("--row-seconds", type=float, default=45, help="the limit for one measurement")
    parser.add_argument("--seconds", type=float, default=285, help="the limit for all of them")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {', '.join(unknown)}. Choose from {', '.join(tables)}.")
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU. To try the script without one, pass --device cpu --tiny.")
    print(*(f"{name}: {value}" for name, value in describe_machine(options.device).items()), sep="\n")
    if options.tiny:
        print("The arrays are tiny, whatever the rows say.")
    with contextlib.closing(Worker(Bench(options.device, options.tiny), options.row_seconds, options.seconds)) as run:
        for name in options.tables or tables:
            tables[name](run)
    return f"{run.failures} measurements failed." if run.failures else 0


if __name__ == "__main__":
    sys.exit(main())
