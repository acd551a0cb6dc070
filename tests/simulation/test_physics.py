"""The readings behind given paths."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from torchtomo.simulation import polychromatic
from torchtomo.simulation.physics import blur_matrix, expected_readings

ATTENUATIONS, WEIGHTS = torch.tensor([[0.3, 0.2], [2.0, 0.7]]).double(), torch.tensor([0.4, 0.6]).double()
PATHS = 2 * torch.rand(2, 20, 3, 32, generator=torch.Generator().manual_seed(0)).double()


def test_the_readings_are_those_of_scipys_gaussians_on_the_simulated_light():
    light = polychromatic(PATHS, ATTENUATIONS, WEIGHTS, dims=3).neg().exp().numpy()
    light = gaussian_filter(light, (1.5, 0, 1.5))
    light += 0.05 * gaussian_filter(1 - light, (4, 0, 4))
    found = expected_readings(PATHS, ATTENUATIONS, WEIGHTS, blur=1.5, scatter=0.05, dims=3)
    np.testing.assert_allclose(found, -np.log(light), atol=5e-3)  # passes of three taps are only nearly Gaussian


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.0, 3.0))
def test_a_blur_keeps_the_light_and_has_its_variance(width):
    matrix = blur_matrix(61, width)
    assert matrix.min() >= 0
    torch.testing.assert_close(matrix, matrix.T)
    torch.testing.assert_close(matrix.sum(0), torch.ones(61).double())
    assert float(matrix[30] @ torch.arange(-30.0, 31).double() ** 2) == pytest.approx(width**2, abs=1e-6)


def test_gradients_flow_to_every_parameter():
    def readings(attenuations, weights, blur, scatter):
        return expected_readings(PATHS[:, :3, :1, :8], attenuations, weights, blur=blur, scatter=scatter, dims=3)

    given = ATTENUATIONS, WEIGHTS, *torch.tensor([0.7, 0.02]).double()
    assert torch.autograd.gradcheck(readings, [value.clone().requires_grad_() for value in given])
