"""The sweep of ART and MART in Triton against its definition. tests/solvers/test_art.py has that in Numba."""

import pytest
import torch

import torchtomo as tt
from torchtomo.solvers.problem import Problem
from torchtomo.solvers.row_action import row_sweep


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("multiply", [False, True])
def test_triton_makes_the_sweep_of_the_definition(triton_device, multiply, dtype):
    A, random = tt.Projector(tt.ParallelBeam([0.0, 0.9], 9), tt.Grid((5, 6))), torch.Generator().manual_seed(0)
    truth, x, chance = torch.rand(3, 2, 5, 6, generator=random, dtype=dtype).to(triton_device)
    problem = Problem(A, A(truth), bounds=(0.05, 0.8), ignore=torch.arange(9) == 4)
    turns = torch.randperm(18, generator=random), torch.rand(18, generator=random, dtype=torch.float64), chance > 0.2
    found, expected = (
        row_sweep(problem, problem.b - 0.01, problem.b + 0.01, backend, multiply=multiply)(x, *turns)
        for backend in ("triton", "torch")
    )
    assert (expected - x).abs().max() > 0.1
    torch.testing.assert_close(found, expected)
