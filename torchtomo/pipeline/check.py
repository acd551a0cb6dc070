"""Run every kernel on a device against the CPU, and time both."""

import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import __version__, samplers, simulation, solvers
from ..devices import CPU, is_gpu
from ..geometry import ConeBeam, Grid, ParallelBeam
from ..kernels import phase_field
from ..kernels.starting import has_numba_cuda, has_triton
from ..kernels.threads import thread_count
from ..operators import Projector
from ..solvers.row_action import SLICES_PER_CORE

_TOLERANCE = 1e-3  # of a result's norm: float32 sums in another order stay a hundred times below it
_LEVELS = 0.0, 0.125

Trial = Callable[[torch.device, str | None], Tensor]
"""Computes something on a device, with a back end or the default one."""


class Check(NamedTuple):
    """The norm of a result's `difference` from the reference's, relative to that, and the seconds of each.

    `note` holds any warning or error.
    """

    name: str
    difference: float
    seconds: float
    reference_seconds: float
    note: str

    @property
    def has_passed(self) -> bool:
        return self.difference <= _TOLERANCE


def describe_machine(device: torch.device) -> dict[str, Any]:
    """Return what a report of a fault should say of the software and the hardware."""
    installed = {one.name.lower(): one.version for one in metadata.distributions()}
    versions = {name: installed.get(name, "not installed") for name in ("torch", "numba", "triton", "numba-cuda")}
    name = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    machine = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}, {thread_count()} threads"
    return {"torchtomo": __version__, **versions, "Machine": machine, "Device": f"{device}{name}"}


def run_checks(device: torch.device, size: int) -> Iterator[Check]:
    """Compare a device with the CPU's kernels on images of this width, or else those with their definitions."""
    is_cpu = device.type == "cpu"
    for name, trial, backend in _trials(device, size):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                expected, reference_seconds = _timed(trial, CPU, "torch" if is_cpu else None)
                found, seconds = _timed(trial, device, backend)
            except Exception as error:  # whatever it is, it belongs in the table
                yield Check(name, math.nan, math.nan, math.nan, f"{type(error).__name__}: {error}")
                continue
        notes = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
        yield Check(name, float((found - expected).norm() / expected.norm()), seconds, reference_seconds, notes)


def _timed(trial: Trial, device: torch.device, backend: str | None) -> tuple[Tensor, float]:
    trial(device, backend).cpu()  # which compiles it
    began = time.perf_counter()
    return trial(device, backend).cpu(), time.perf_counter() - began


def _trials(device: torch.device, size: int) -> Iterator[tuple[str, Trial, str | None]]:
    angles = torch.arange(8, dtype=torch.float64, device="cpu") * math.pi / 8 + 0.1
    beam, grid = ParallelBeam(angles, size), Grid((size, size))
    cone = ConeBeam(angles, size // 2, size // 2, 2.0, source_to_origin=2 * size, source_to_detector=4 * size)
    x = simulation.crescent(0.4 * size, _LEVELS[1]).image(grid, dtype=torch.float32, device="cpu")
    A, C = Projector(beam, grid), Projector(cone, Grid((size // 2,) * 3))
    b, volume = A(x), x[::2, ::2][: size // 2, : size // 2].expand(C.image_shape)

    for model in "line", "joseph", "strip":
        yield f"projector, {model}", _projection(Projector(beam, grid, model), x), None
    yield "projector, cone", _projection(C, volume), None
    yield "fbp", _solution(solvers.fbp, A, b), None
    yield "fbp, cone", _solution(solvers.fbp, C, C(volume)), None
    # So many that a GPU keeps them for itself.
    slices = b.expand(SLICES_PER_CORE * thread_count() if is_gpu(device) else 1, -1, -1)
    for solver in solvers.sart, solvers.tv, solvers.art, solvers.mart:
        yield solver.__name__, _solution(solver, A, slices, iterations=5 if solver is solvers.tv else 1), None
    yield "phase field", _phase_field(x), None

    steps, on_gpu = {"evaluations": size**2 // 4}, "cuda" if has_numba_cuda(device) else None
    discrete, gibbs = {"levels": _LEVELS, **steps}, {"levels": _LEVELS, "iterations": 1}
    runs: list[tuple[Any, dict[str, Any]]] = [(samplers.metropolis, steps), (samplers.gibbs, gibbs | {"switches": 0.1})]
    runs += [(sampler, discrete) for sampler in (samplers.part, samplers.random_search, samplers.anneal)]
    chains = size**2 // 16 if is_gpu(device) else 2
    for sampler, options in runs:
        yield sampler.__name__, _solution(sampler, A, b, chains=chains, **options), on_gpu
    if has_triton(device):
        yield "gibbs, Triton", _solution(samplers.gibbs, A, b, chains=chains, **gibbs), "triton"


def _projection(A: Projector, x: Tensor) -> Trial:
    operators = {None: A, "torch": Projector(A.beam, A.grid, A.model, backend="torch")}
    return lambda device, backend: operators[backend].T(operators[backend](x.to(device)))


def _solution(method: Callable[..., Any], A: Projector, b: Tensor, **options: Any) -> Trial:
    def trial(device: torch.device, backend: str | None) -> Tensor:
        found = method(A, b.to(device), backend=backend, **options)
        return found if isinstance(found, Tensor) else found.images

    return trial


def _phase_field(x: Tensor) -> Trial:
    sizes = phase_field.StepSizes(0.1, 0.1, 0.01, 0.01, 0.02, 0.9)
    arrays = x, (x + x.T) / 2, x.flip(0), x.flip(1), torch.ones_like(x).triu(-len(x) // 2)

    def trial(device: torch.device, backend: str | None) -> Tensor:
        image, ahead, gradient, force, support = (array.to(device).clone() for array in arrays)
        levels = image.new_tensor([0.0, 0.05, 0.125])
        return phase_field.advance(image, ahead, gradient, force, support, levels, 2, sizes, backend=backend)[1]

    return trial
