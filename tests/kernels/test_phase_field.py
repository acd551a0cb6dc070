"""The kernels of the phase field's step against its definition."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchtomo.kernels.phase_field import StepSizes, advance


def compare(backend, shape, materials, is_forced, seed=0, batch=(2, 3), device="cpu"):
    generator = torch.Generator().manual_seed(seed)
    x, ahead, gradient, force = torch.rand(4, *batch, *shape, generator=generator).to(device) * 3
    support = (torch.rand(batch[-1], *shape, generator=generator) > 0.2).float().to(device)
    levels = torch.rand(materials, generator=generator).add(0.1).cumsum(0).to(device)
    extras = (force, support) if is_forced else (None, None)
    arguments = ahead, gradient - 1.5, *extras, levels, len(shape), StepSizes(0.8, 0.1, 0.05, 0.1, 0.2, 0.9)
    expected = advance(x, *arguments, backend="torch")
    assert_close(advance(x, *arguments, backend=backend), expected, atol=2e-5, rtol=0)


@given(st.lists(st.integers(1, 20), min_size=2, max_size=3), st.integers(2, 5), st.booleans(), st.integers(0, 100))
def test_numba_takes_the_step_of_the_definition(shape, materials, is_forced, seed):
    compare("numba", shape, materials, is_forced, seed)


def test_threads_that_share_a_volume_take_the_same_step(monkeypatch):
    monkeypatch.setattr("torchtomo.kernels.phase_field.cpu.thread_count", lambda: 3)
    compare("numba", (33, 64, 64), 3, False, batch=(1, 1))


@pytest.mark.parametrize(
    ("shape", "materials", "is_forced", "batch"),
    [((17, 19), 2, False, (1,)), ((1, 7), 3, True, (2, 2)), ((4, 5, 3), 2, True, (1,))],
)
def test_triton_takes_the_step_of_the_definition(triton_device, shape, materials, is_forced, batch):
    compare("triton", shape, materials, is_forced, batch=batch, device=triton_device)
