"""The steps of SIRT, SART and TV against their definitions, with the axes in each order that a projector likes."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchtomo.kernels import total_variation
from torchtomo.kernels.correction import correct
from torchtomo.kernels.strides import in_order
from torchtomo.kernels.total_variation.reference import Settings

# The shape with its batch, the sides of a pixel, and the axes in memory.
CASES = [
    ((2, 9, 17), (1.0, 1.0), [0, 1, 2]),
    ((3, 5, 4), (2.0, 0.5), [1, 2, 0]),
    ((2, 1, 6), (1.0, 1.0), [1, 2, 0]),
    ((2, 3, 4, 5), (0.5, 4.0, 0.5), [0, 2, 3, 1]),
    ((1, 4, 1, 3), (1.0, 1.0, 1.0), [0, 2, 3, 1]),
    ((2, 3, 4, 1), (1.0, 1.0, 1.0), [0, 1, 2, 3]),
]
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def random(count, shape, dtype, device):
    return torch.rand(count, *shape, generator=torch.Generator().manual_seed(0), dtype=dtype).to(device)


def compare_tv(backend, shape, sides, order, dtype, device="cpu"):
    x, force, tau = (in_order(part, order) for part in random(3, shape, dtype, device))
    factors = (random(2, (shape[0], *[1] * len(sides)), dtype, device) + 0.2) / 4
    settings = Settings(tau * (tau > 0.2), *factors, 0.1, 0.7, None if max(sides) == 1 else sides)
    found = expected = x, x, in_order(x.new_zeros(len(sides), *shape), order)
    for _ in range(3):
        expected = total_variation.step(*expected[1:], force - 0.5, settings, backend="torch")
        found = total_variation.step(*(part.clone() for part in found[1:]), force - 0.5, settings, backend=backend)
    assert_close(found, expected, rtol=0, atol=30 * torch.finfo(dtype).eps)
    return found


@pytest.mark.parametrize(("shape", "sides", "order"), CASES[:1] + CASES[2:3] + CASES[4:])
def test_numba_takes_the_step_of_tv(shape, sides, order):
    compare_tv("numba", shape, sides, order, torch.float32)


@DTYPES
@pytest.mark.parametrize(("shape", "sides", "order"), CASES)
def test_triton_takes_the_step_of_tv_and_keeps_the_order(triton_device, shape, sides, order, dtype):
    found = compare_tv("triton", shape, sides, order, dtype, triton_device)
    assert all(in_order(part, order).data_ptr() == part.data_ptr() for part in found)


@DTYPES
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 3, 0, 1], [0, 2, 3, 1]])
@pytest.mark.parametrize("repeated", [(2, 3, 15, 17), (15, 17), (2, 1, 15, 17), (3, 1, 17), ()])
def test_triton_corrects_as_the_definition_does(triton_device, order, repeated, dtype):
    x, correction = random(2, (2, 3, 15, 17), dtype, triton_device)
    scale, chance = random(2, repeated, dtype, triton_device)
    x[0, 0, 0, 0] = math.nan
    for options in (None, -math.inf, math.inf), (chance > 0.2, 0.1, 0.7):
        found = correct(in_order(x, order), correction - 0.5, scale, *options, backend="triton")
        expected = correct(x, correction - 0.5, scale, *options, backend="torch")
        assert_close(found, expected, rtol=0, atol=4 * torch.finfo(dtype).eps, equal_nan=True)
        assert found.permute(order).is_contiguous()
