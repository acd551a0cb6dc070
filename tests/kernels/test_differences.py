import numpy as np
import pytest
import torch
from scipy import ndimage

from torchtomo.kernels.differences import blur, diffuse, divergence, gradient
from torchtomo.operators.eigenvalues import largest_eigenvalue
from torchtomo.solvers.noise import roughness

SHAPES = [(7,), (5, 6), (1, 3), (4, 2, 5), (3, 4, 2, 3)]


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def test_the_gradient_looks_forward_and_stops_at_the_last_edge():
    down, across = gradient(torch.tensor([[1, 2], [4, 8]]), 2).tolist()
    assert (down, across) == ([[3, 6], [0, 0]], [[1, 0], [4, 0]])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_divergence_is_the_negative_adjoint(shape):
    x, flux = random(2, *shape), random(len(shape), 2, *shape, seed=1)
    assert (gradient(x, len(shape)) * flux).sum() == pytest.approx(-(x * divergence(flux)).sum().item())


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("taps", [(1, 4, 6, 4, 1), (1, 2, 5)])
def test_the_blur_is_that_of_scipy(shape, taps):
    x = random(2, *shape)
    expected = x.numpy()
    for axis in range(1, x.ndim):
        expected = ndimage.correlate1d(expected, np.array(taps) / sum(taps), axis, mode="nearest")
    np.testing.assert_allclose(blur(x, len(shape), taps), expected, atol=1e-12)


def test_diffusion_spreads_a_point_to_its_width():
    places = torch.arange(-10.0, 11)
    assert (diffuse((places == 0).float(), 1, 1.5) * places**2).sum() == pytest.approx(1.5**2)


@pytest.mark.parametrize(("order", "lag"), [(2, 1), (3, 1), (4, 2)])
def test_roughness_finds_the_noise_on_a_slope_with_an_edge_and_gaps(order, lag):
    bins = torch.arange(2000)
    used = (bins % 100 > 0).expand(10, -1)
    b = (0.5 * bins + 100 * (bins > 700) + 0.3 * random(10, 2000)).masked_fill(~used, 1e6)
    sizes = roughness(b, used, order=order, lag=lag)
    assert sizes.shape == b.shape
    assert sizes.nanmedian() == pytest.approx(0.3, rel=0.04)
    assert sizes.nan_to_num(0).max() < 100
    assert roughness(b[:, : order * lag], order=order, lag=lag).isnan().all()


def test_the_power_iteration_finds_an_eigenvalue_of_either_sign():
    matrix = torch.tensor([[-2.0, 1.0], [1.0, -2.0]]) * 1e25
    assert largest_eigenvalue(matrix.mv, torch.tensor([1.0, 0.0]), iterations=30) == pytest.approx(3e25)
