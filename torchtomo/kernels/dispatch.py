"""The one place that chooses a kernel for a device, and falls back when that kernel fails.

An operation has up to three back ends: "torch" is its definition, "numba" its kernel for the CPU, and "triton" its
kernel for a GPU. Work that leaves its device is a `Detour`, which the user is told of and `recording` collects.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar

import torch

from ..arguments import check_choice
from ..devices import is_gpu

BACKENDS = ("numba", "triton", "torch")

Result = TypeVar("Result")


class Detour(NamedTuple):
    """Work for a device that other code did: as planned, or because its kernel failed there."""

    what: str
    device: torch.device
    cause: str
    is_failure: bool


_failures: dict[tuple[str, torch.device], Detour] = {}
_recordings: dict[int, list[Detour]] = {}


def choose(what: str, device: torch.device, asked: str | None = None, objection: str | None = None) -> str:
    """Return the back end for data on a device: the one that was asked for, or else the fastest that runs.

    `what` names the work in messages. An `objection` says why the CPU would do it better than a GPU's kernel.
    """
    check_choice("backend", asked, (None, *BACKENDS))
    if asked == "triton":
        require_triton(device)
    if asked or device.type == "cpu":
        return asked or "numba"
    if cause := objection if has_triton(device) else "it has no kernel there":
        note_detour(device, what, cause)
        return "numba"
    return "triton"


def attempt(
    what: str, device: torch.device, kernel: Callable[[], Result], instead: Callable[[], Result] | None
) -> Result:
    """Call `kernel`, which launches Triton's, with the device current. If it fails, call `instead`, now and later.

    With no `instead`, as when the user asked for Triton, the error is raised. So is a lack of memory, which callers
    mend with smaller pieces. `kernel` should import its Triton module itself, and change no input if it fails.
    """
    if instead is None or (what, device) not in _failures:
        try:
            with _current(device):
                return kernel()
        except Exception as error:  # each compiler and driver has errors of its own
            # Work that is being captured cannot move to the CPU, and its kernel may be sound.
            if instead is None or isinstance(error, torch.OutOfMemoryError) or is_capturing(device):
                raise
            _fail(what, device, error)
    _record(_failures[what, device])
    return instead()


def has_triton(device: torch.device) -> bool:
    """Say whether Triton starts on a device. It may be installed, and yet lack a driver or a compiler."""
    if not (is_gpu(device) and _is_installed()):
        return False
    return attempt("Triton", device, _start_triton, lambda: False)


def require_triton(device: torch.device) -> None:
    """Raise unless Triton can be asked for on this device. Its interpreter takes the tensors of any."""
    if not _is_installed():
        raise ValueError("the triton back end needs the triton package, which is not installed. Leave backend unset.")
    if not (is_gpu(device) or is_interpreted()):
        raise ValueError(f"the triton back end needs GPU tensors, but the input is on {device}. Leave backend unset.")


def is_interpreted() -> bool:
    """Say whether Triton runs its kernels on the CPU, as it does with TRITON_INTERPRET=1."""
    import triton

    return bool(triton.knobs.runtime.interpret)


def is_capturing(device: torch.device) -> bool:
    """Say whether the current stream is being captured as a graph, so that nothing may wait for it."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def note_detour(device: torch.device, what: str, cause: str) -> None:
    """Tell the user that work for a device is done on the CPU, as planned. Python shows each such note once."""
    _record(Detour(what, device, cause, is_failure=False))
    warnings.warn(f"{what} runs on the CPU and returns its result to {device}, since {cause}.", stacklevel=1)


@contextmanager
def recording() -> Iterator[list[Detour]]:
    """Collect the detours that any thread takes meanwhile, each once, and those of kernels that failed before too."""
    detours: list[Detour] = []
    _recordings[id(detours)] = detours
    try:
        yield detours
    finally:
        del _recordings[id(detours)]


def forget_failures() -> None:
    """Give every kernel that has failed another chance."""
    _failures.clear()


def _record(detour: Detour) -> None:
    for detours in list(_recordings.values()):
        if detour not in detours:
            detours.append(detour)


def _fail(what: str, device: torch.device, error: Exception) -> None:
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    _failures[what, device] = Detour(what, device, cause, is_failure=True)
    warnings.warn(f"{what} does not start on {device}, so other code takes its place: {cause}", stacklevel=1)


def _current(device: torch.device) -> AbstractContextManager[Any]:
    """Triton launches on the current device and its current stream, wherever the tensors are."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


@cache
def _is_installed() -> bool:
    return find_spec("triton") is not None


@cache
def _start_triton() -> bool:
    import triton

    # This loads the driver, through a module that Triton builds with the system's C compiler.
    return is_interpreted() or triton.runtime.driver.active.get_current_target() is not None
