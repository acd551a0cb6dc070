"""The pretend device as a CUDA GPU and as Apple's MPS.

On the first, our launchers run as they are, so that their copies and waits are counted. Their kernels are counted too,
but compute nothing: the result comes from the CPU's kernel or the definition. What a kernel computes has its own tests.
"""

from contextlib import contextmanager
from functools import partial
from importlib import import_module

import backend
import torch
from backend import HARDWARE, on_device, on_host
from torch.utils._pytree import tree_leaves, tree_map
from triton.runtime.jit import KernelInterface

from torchtomo import devices
from torchtomo.kernels import dispatch
from torchtomo.kernels.samplers.moves.columns import subtract_projection
from torchtomo.samplers.inputs import as_arrays

BROKEN = set()  # the names of kernels that fail to start


def _launch(kernel, *arguments, **_):
    if kernel.fn.__name__ in BROKEN:
        raise RuntimeError("PTX JIT compilation failed")
    if any(isinstance(argument, torch.Tensor) and argument.is_cpu for argument in tree_leaves(arguments)):
        raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
    HARDWARE.counts.update(["launches", "kernels", kernel.fn.__name__])


def _module(name):
    return import_module(f"torchtomo.kernels.{name}")


def _on_the_cpu(function, *arguments):
    with torch.device("cpu"):
        return function(*tree_map(on_host, arguments))


def _paired(launcher, twin):
    """Call a launcher, and return what its twin makes of the same memory. Functions that they return are paired too."""

    def call(*arguments):
        launched, result = launcher(*arguments), _on_the_cpu(twin, *arguments)
        return _paired(launched, result) if callable(result) else tree_map(on_device, result)

    return call


def _advance_chains(cpu, system, state, rules, until, quota):
    scratch = cpu.new_scratch(system, rules)
    cpu.advance(*map(as_arrays, (system, state, rules)), 0, len(state.key), until, quota, scratch)


def _subtract_projection(system, residuals, images, chosen, quota):
    for residual, row in zip(residuals, chosen.tolist(), strict=True):
        image = system.levels[images[row].long()] if len(system.levels) else images[row]
        weights = system.weights[row % len(system.weights)]
        subtract_projection(*map(as_arrays, (system, weights, residual, image)))
    return residuals


def _stand_in():
    twins = {("samplers.warp_loop", "subtract_projection"): _subtract_projection}
    for folder, name, form in (
        ("projection", "prepare", "cpu"),
        ("projection3d", "prepare", "cpu"),
        ("row_sweep", "Sweep", "cpu"),
        ("phase_field", "advance", "cpu"),
        ("mesh", "sum_depths", "cpu"),
        ("mesh", "average_over_faces", "cpu"),
        ("backprojection", "collect", "reference"),
        ("cone_backprojection", "collect", "reference"),
        ("correction", "correct", "reference"),
        ("total_variation", "step", "reference"),
    ):
        twins[f"{folder}.gpu", name] = getattr(_module(f"{folder}.{form}"), name)
    for folder in "anneal", "gibbs", "metropolis", "part", "swaps":
        twins[f"samplers.{folder}.gpu", "advance"] = partial(_advance_chains, _module(f"samplers.{folder}.cpu"))
    for (module, name), twin in twins.items():
        setattr(_module(module), name, _paired(getattr(_module(module), name), twin))
    KernelInterface.__getitem__ = lambda kernel, grid: partial(_launch, kernel)


_stand_in()


@contextmanager
def pretending(kind):
    """Make the device "cuda" or "mps" for a while, with nothing known of it yet."""
    HARDWARE.has_float64 = HARDWARE.has_sparse = kind == "cuda"
    devices.GPU_TYPE = backend.DEVICE.type if kind == "cuda" else "cuda"
    devices.has_float64.cache_clear()
    devices.has_sparse.cache_clear()
    dispatch.forget_failures()
    try:
        yield backend.DEVICE
    finally:
        HARDWARE.free = backend.Hardware.free
        BROKEN.clear()
