"""The pretend device as a CUDA GPU and as Apple's MPS.

On the first, our launchers run as they are, and each kernel that they start is counted and computed on the CPU.
"""

import functools
import sys
import types
from contextlib import contextmanager, nullcontext

import backend
import numpy as np
import torch
from backend import HARDWARE, on_host
from torchtomo.kernels.projection.plan import Plan

import torchtomo as tt
from torchtomo import devices
from torchtomo.kernels import phase_field, phase_field_triton, starting
from torchtomo.kernels.projection import gpu
from torchtomo.kernels.projection3d import gpu as gpu3d
from torchtomo.kernels.samplers import gibbs_triton
from torchtomo.kernels.solvers import sweeps_triton
from torchtomo.operators import weights3d


class Kernel:
    """Stands in for a Triton kernel. Without a `function`, Triton's interpreter runs the kernel itself."""

    def __init__(self, kernel, function=None):
        self.kernel, self.function, self.is_broken = kernel, function, False

    def __getitem__(self, grid):
        def launch(*arguments, **options):
            if self.is_broken:
                raise RuntimeError("PTX JIT compilation failed")
            if any(isinstance(argument, torch.Tensor) and argument.is_cpu for argument in arguments):
                raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
            HARDWARE.counts.update(["launches", "kernels"])
            with torch.device("cpu"):
                (self.function or self.kernel[grid])(*map(on_host, arguments), **options)

        return launch


@functools.lru_cache(32)
def _plan(pencil, coordinates, shape, model):
    arrays = np.frombuffer(pencil).reshape(-1, 2, 3).copy(), np.frombuffer(coordinates).reshape(-1, 3).copy()
    return Plan(*arrays, shape, 1.0, model)


def _walk(images, sinograms, pencil, coordinates, n_rays, n_bins, rows, cols, model, adjoint, _):
    plan = _plan(pencil.numpy().tobytes(), coordinates.numpy().tobytes(), (rows, cols), model)
    source, target = (sinograms, images) if adjoint else (images, sinograms)
    target.copy_(torch.from_numpy((plan.adjoint if adjoint else plan.forward)(source.numpy())))


@functools.lru_cache(32)
def _matrix(rays, shape, data_shape):
    rays = torch.frombuffer(bytearray(rays), dtype=torch.float64).view(-1, 2, 3, 3)
    return weights3d.matrix(rays, tt.Grid(shape), data_shape, torch.float64)


def _walk_in_space(volumes, readings, rays, *sizes):
    matrix, adjoint = _matrix(rays.numpy().tobytes(), volumes.shape[1:], readings.shape[1:]), sizes[-2]
    source, target = (readings, volumes) if adjoint else (volumes, readings)
    product = (matrix.T if adjoint else matrix) @ source.flatten(1).numpy().T
    target.copy_(torch.from_numpy(product.T).reshape(target.shape))


def _advance(x, ahead, gradient, force, support, levels, n_levels, n_forces, n_supports, *numbers, **_):
    optional = force.numpy() if n_forces else None, support.numpy() if n_supports else None
    phase_field.step(x.numpy(), ahead.numpy(), gradient.numpy(), *optional, levels.numpy(), np.float32(numbers[3:]))


class _Array(np.ndarray):
    def copy_to_host(self):
        HARDWARE.counts.update(["copies", "waits"])
        return np.array(self)


class _Cuda(types.ModuleType):
    """The little of numba-cuda that we use. Its threads run in turn, and call the kernels that the CPU compiled."""

    gpus = (nullcontext(), nullcontext())
    is_broken, _thread = False, 0

    def grid(self, _):
        return self._thread

    def to_device(self, array):
        HARDWARE.counts["copies"] += 1
        return array.copy().view(_Array)

    def jit(self, function):
        def launch(blocks, threads, *arguments):
            if self.is_broken:
                raise RuntimeError("CUDA_ERROR_LAUNCH_FAILED")
            HARDWARE.counts.update(["launches", "kernels"])
            for self._thread in range(blocks * threads):
                function(*map(_plain, arguments))

        return type("Kernel", (), {"__getitem__": lambda _, sizes: functools.partial(launch, *sizes)})()


def _plain(value):
    if isinstance(value, tuple):
        return type(value)(*map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, _Array) else value


CUDA = sys.modules["numba.cuda"] = sys.modules["numba"].cuda = _Cuda("numba.cuda")
KERNELS = {
    "walk": Kernel(gpu.walk, _walk),
    "walk in space": Kernel(gpu3d.walk, _walk_in_space),
    "phase field": Kernel(phase_field_triton.advance, _advance),
    "rays": Kernel(sweeps_triton.sweep),
    "gibbs": Kernel(gibbs_triton.sweep),
}
gpu.walk, gpu3d.walk, phase_field_triton.advance, sweeps_triton.sweep, gibbs_triton.sweep = KERNELS.values()


@contextmanager
def pretending(kind):
    """Make the device "cuda" or "mps" for a while, with nothing known of it yet."""
    HARDWARE.has_float64 = HARDWARE.has_sparse = kind == "cuda"
    devices.GPU_TYPE = backend.DEVICE.type if kind == "cuda" else "cuda"
    for known in devices.has_float64, devices.has_sparse, starting.has_triton, starting.has_numba_cuda:
        known.cache_clear()
    try:
        yield backend.DEVICE
    finally:
        HARDWARE.free = backend.Hardware.free
        for kernel in CUDA, *KERNELS.values():
            kernel.is_broken = False
