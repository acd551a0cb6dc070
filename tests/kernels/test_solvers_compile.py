"""The kernels of the solvers and the phase field compile for GPUs, also for sizes of 1 and beyond 32 bits."""

import math

import numpy as np
import pytest
import torch

from torchtomo.kernels import phase_field
from torchtomo.kernels.row_sweep.reference import Limits
from torchtomo.kernels.row_sweep.rows import Rows
from torchtomo.kernels.total_variation.reference import Settings

HUGE = (1420,) * 3


def launch_each(volume, dtype):
    from torchtomo.kernels.backprojection.gpu import collect as collect_pixels
    from torchtomo.kernels.cone_backprojection.gpu import collect as collect_voxels
    from torchtomo.kernels.correction.gpu import correct
    from torchtomo.kernels.phase_field.gpu import advance
    from torchtomo.kernels.total_variation.gpu import step

    def hollow(*shape):
        return torch.empty(shape, dtype=dtype, device="meta")

    x, views, dims = hollow(*volume), volume[0], 3 if volume[0] > 1 else 2
    collect_pixels(hollow(len(x), views, 700), x, hollow(views, 6))
    collect_voxels(hollow(1, views, 700, 272), x[None], hollow(views, 10))
    if volume[0] == 256:
        collect_voxels(hollow(1, views, 700, 272), x[None], hollow(views, 12))
        collect_voxels(
            hollow(1, views, 700, 272), x[None], hollow(views, 10), (hollow(views, 700).int(), hollow(9, 256))
        )
    correct(x, x, x, x.bool() if dims == 2 else None, 0.0, math.inf)
    settings = Settings(x, hollow(), hollow(), 0.0, math.inf, (0.5, 2.0) if dims == 2 else None)
    step(x, hollow(dims, *volume), x, settings)
    x = x.float()
    advance(x, x, x, None, x, x.new_empty(3), dims, phase_field.StepSizes(*[0.1] * 6))


def launch_all():
    from torchtomo.kernels.row_sweep.gpu import Sweep

    launch_each((256,) * 3, torch.float32)
    launch_each((1, 1, 1), torch.float64)
    launch_each(HUGE, torch.float32)
    for x, multiply in (torch.ones(1, 1), True), (torch.ones(2, 200).double(), False):
        matrix = np.array([0, x.shape[1]]), np.arange(x.shape[1], dtype=np.int32), x[0].numpy()
        sweep = Sweep(Rows(*matrix, *[None] * 7), x[:, :1], x[:, :1], Limits(0, 1, 0), multiply)
        sweep(x, torch.zeros(1).long(), torch.ones(1), None)


@pytest.mark.slow
def test_they_compile_and_spill_nothing(compiled):
    kernels = compiled(launch_all, ["90", "gfx942"])
    assert len({(kernel.name, kernel.arch) for kernel in kernels}) == 2 * 6
    assert not any(kernel.spilled or kernel.crosswise for kernel in kernels if kernel.arch == "90")
