import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.learned import FBPUNet, PrimalDual, UNet, load_prior, random_ellipses

ANGLES = torch.arange(8) * torch.pi / 4
FAN = tt.FanBeam(ANGLES, 24, bin_size=2.0, source_to_origin=40, source_to_detector=80)


def shaken(network):
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return network


@given(rows=st.integers(1, 20), cols=st.integers(1, 20))
def test_a_unet_takes_any_size(rows, cols):
    assert UNet(2, 3, (4, 4, 4))(torch.ones(1, 2, rows, cols)).shape == (1, 3, rows, cols)


@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_the_shipped_denoiser_removes_most_of_the_noise(sigma):
    image = torch.nn.functional.avg_pool2d(random_ellipses(384, seed=1)[None, None], 4)
    assert (load_prior("denoiser")(image + sigma * torch.randn_like(image), sigma) - image).std() < 0.35 * sigma


def test_an_untrained_fbp_unet_is_fbp(scanner):
    A, b = scanner(), torch.rand(2, 3, 6, 18)
    torch.testing.assert_close(FBPUNet((4,))(A, b), tt.fbp(A, b))


@pytest.mark.parametrize("model", ["line", "strip", "joseph", "count"])
def test_primal_dual_takes_any_projector_and_every_weight_gets_a_gradient(model):
    A, network = tt.Projector(FAN, tt.Grid((12, 16)), model), shaken(PrimalDual(2, 4))
    image = network(A, A(torch.rand(12, 16)))
    image.square().sum().backward()
    assert image.shape == (12, 16)
    assert all(parameter.grad.any() for parameter in network.parameters())


@pytest.mark.parametrize("make", [lambda: FBPUNet((4, 4)), lambda: PrimalDual(2, 4)])
def test_the_same_weights_serve_any_unit_and_air_stays_air(scanner, make):
    network, b = shaken(make()), scanner()(torch.rand(16, 16, dtype=torch.float64))
    network.double()
    torch.testing.assert_close(network(scanner(pixel_size=0.25), 8 * b) / 32, network(scanner(), b))
    assert not network(scanner(), 0 * b).any()
