"""Learned methods on a cone: each works, or says that it does not."""

import pytest
import torch

import torchtomo as tt

BEAM = tt.ConeBeam(torch.arange(7) * 2 * torch.pi / 7, 14, 18, 1.5, source_to_origin=60, source_to_detector=90)
A = tt.Projector(BEAM, tt.Grid((12, 14, 16)))
BALL = tt.simulation.ball(5.0, 0.5)


@pytest.mark.parametrize("method", ["pnp", "red"])
def test_a_denoiser_improves_on_least_squares(method):
    b, truth = tt.simulation.add_gaussian_noise(BALL.project(BEAM), sigma=0.2), BALL.image(A.grid, oversample=2)
    with torch.no_grad():
        volume = getattr(tt.learned, method)(A, b, iterations=9, x0=0)
    assert (volume - truth).norm() < 0.6 * (tt.cgls(A, b) - truth).norm()


def test_another_prior_sees_upright_slices_with_their_own_noise_level():
    seen = []

    def prior(x, sigma):
        seen.append((x.shape, sigma.unique_consecutive(return_counts=True)[1].tolist()))
        return x

    b = BALL.project(BEAM).expand(2, -1, -1, -1)
    tt.learned.pnp(A, b, prior=prior, weight=torch.tensor([1.0, 2.0]), iterations=2)
    assert seen[-1] == ((24, 1, 14, 16), [12, 12])


def test_a_prior_for_volumes_sees_them_whole():
    seen, network = [], torch.nn.Conv3d(1, 1, 1)
    network.register_forward_hook(lambda _, inputs, output: seen.append(output.shape))
    tt.learned.pnp(A, BALL.project(BEAM), prior=network, iterations=1)
    tt.learned.red(A, BALL.project(BEAM), prior=lambda x: network(x), prior_dims=3, iterations=1)
    assert seen == [(1, 1, 12, 14, 16)] * 2


def test_prior_dims_must_suit_the_prior_and_the_operator(scanner):
    with pytest.raises(ValueError, match="2D sections"):
        tt.learned.pnp(A, BALL.project(BEAM), prior_dims=3)
    with pytest.raises(ValueError, match="A takes 2D images"):
        tt.learned.pnp(scanner(), torch.ones(6, 18), prior=torch.clone, prior_dims=3)


def test_an_untrained_fbp_unet_returns_the_fdk():
    b = BALL.project(BEAM).expand(2, -1, -1, -1)
    torch.testing.assert_close(tt.learned.FBPUNet((4, 8))(A, b), tt.fbp(A, b))


@pytest.mark.parametrize(
    "call",
    [
        lambda b: tt.learned.label_energies(A, b),
        lambda b: tt.learned.PrimalDual(1, 2)(A, b),
        lambda b: tt.learned.SimulatedScans(A),
    ],
)
def test_what_is_made_for_images_says_so(call):
    with pytest.raises(ValueError, match=r"works on 2D images.*use pnp"):
        call(BALL.project(BEAM))
