"""Run every kernel on a device against its definition, and time it."""

import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from importlib import metadata
from typing import Any, NamedTuple

import torch

from .. import __version__
from ..kernels import dispatch
from ..kernels.threads import thread_count
from .trials import Trial, trials

# Of a result's norm, or for a sampler of its chains. Float32 sums in another order stay ten times below it.
_TOLERANCE = 1e-3
_MOST_COMPILERS = 8


class Check(NamedTuple):
    """A kernel's relative `difference` from its definition, and its seconds. It has passed if there is no `fault`."""

    name: str
    size: str = ""
    difference: float = math.nan
    seconds: float = math.nan
    fault: str = ""


def describe_machine(device: torch.device) -> dict[str, Any]:
    """Return what a report of a fault should say of the software and the hardware."""
    installed = {one.name.lower(): one.version for one in metadata.distributions()}
    versions = {name: installed.get(name, "not installed") for name in ("torch", "numba", "triton")}
    name = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    machine = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}, {thread_count()} threads"
    return {"torchtomo": __version__, **versions, "Machine": machine, "Device": f"{device}{name}"}


def run_checks(device: torch.device, size: int, seconds: float) -> Iterator[Check]:
    """Check each kernel on arrays in proportion to a volume of this width. None is begun after so many seconds."""
    deadline, makers = time.monotonic() + seconds, trials(device, size)
    if thread_count() > 1 and dispatch.has_triton(device):
        _compile_together(list(makers.values()), seconds / 2)
    for name, make in makers.items():
        if time.monotonic() < deadline:
            yield _check(name, make, device)
        else:
            yield Check(name, fault="The time ran out. Run it again: the kernels that were compiled are kept.")


def _compile_together(makers: Sequence[Callable[[], Trial]], seconds: float) -> None:
    """Call each kernel once, on several threads. One after another, they would compile for most of a minute.

    The samplers come last in the table and take longest, so they begin first. An error is left for its row to report.
    """
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(min(thread_count(), _MOST_COMPILERS)) as pool:
        try:
            wait([pool.submit(lambda make: bool(make().kernel().numel()), make) for make in reversed(makers)], seconds)
        finally:
            pool.shutdown(cancel_futures=True)


def _check(name: str, make: Callable[[], Trial], device: torch.device) -> Check:
    with warnings.catch_warnings(action="ignore"):
        try:
            trial = make()
            with dispatch.recording() as detours:
                found = trial.kernel()
                seconds = _seconds(trial.timed or trial.kernel, device)
            difference = trial.difference(found, trial.definition().to(found.device))
        except Exception as error:  # whatever it is, it belongs in the table
            return Check(name, fault=f"{type(error).__name__}: {error}")
    faults = [f"It fell back in {detour.what}: {detour.cause}." for detour in detours]
    faults += [] if difference <= _TOLERANCE else ["It differs from its definition."]
    return Check(name, trial.size, difference, seconds, " ".join(faults))


def _seconds(call: Callable[[], object], device: torch.device) -> float:
    """Return the shorter of two calls, of which the first may have to compile."""
    times = []
    for _ in range(2):
        _wait(device)
        began = time.perf_counter()
        call()
        _wait(device)
        times.append(time.perf_counter() - began)
    return min(times)


def _wait(device: torch.device) -> None:
    torch.zeros((), device=device).item()
