import pytest
import torch
from torch import nn

import torchtomo as tt
from torchtomo.learned import pnp, red

methods = pytest.mark.parametrize("method", [pnp, red])


@pytest.fixture
def scan(scanner):
    A = scanner(64, 14)
    fine = tt.learned.random_ellipses(256, seed=3) / 16
    b = tt.simulation.add_poisson_noise(tt.Projector(A.beam, tt.Grid((256, 256), 0.25))(fine), 1e4)
    return A, b, torch.nn.functional.avg_pool2d(fine[None], 4)[0]


def test_pnp_with_the_shipped_denoiser_beats_tv_at_its_best_weight(scan):
    A, b, truth = scan
    weights = tt.solvers.tv_weight(A, b) * 2.0 ** torch.arange(-3, 3)
    best = tt.metrics.psnr(tt.tv(A, b.expand(6, -1, -1), weight=weights), truth.expand(6, -1, -1)).max()
    assert tt.metrics.psnr(pnp(A, b), truth) > best + 0.5


def test_red_gains_by_the_shipped_denoiser(scan):
    A, b, truth = scan
    start = tt.sirt(A, b, bounds=(0, None))
    with_it, without = (tt.metrics.psnr(red(A, b, prior=p, x0=start), truth) for p in ("learned", nn.Identity()))
    assert with_it > without + 2


@pytest.mark.slow
@methods
def test_with_a_prior_that_changes_nothing_enough_views_give_the_image(scanner, method):
    A, truth = scanner(8, 24), torch.rand(8, 8)
    torch.testing.assert_close(method(A, A(truth), prior=nn.Identity(), iterations=400), truth, atol=0.03, rtol=0)


@methods
def test_the_result_follows_the_units(scanner, method):
    b = tt.simulation.disc(6.0, 0.1).project(scanner().beam)
    expected = method(scanner(), b, iterations=5)
    torch.testing.assert_close(method(scanner(pixel_size=0.25), 8 * b, iterations=5) / 32, expected, atol=1e-3, rtol=0)


@methods
def test_gradients_reach_a_prior_of_ones_own(scanner, method):
    A, prior = scanner(), nn.Conv2d(1, 1, 3, padding=1)
    nn.init.constant_(prior.weight, 0.1)
    method(A, A(torch.rand(2, 16, 16)), prior=prior, iterations=2).square().sum().backward()
    assert prior.weight.grad.abs().min() > 0


@methods
def test_batches_masks_and_callbacks_work_as_for_any_solver(scanner, method):
    A, history = scanner(), tt.History()
    b = A(torch.rand(2, 1, 16, 16, dtype=torch.float64))
    b[1], b[0, 0, 2, 3] = 0, torch.nan
    support = (torch.arange(16) > 3).expand(16, 16)
    x = method(A, b, iterations=3, support=support, ignore=b.isnan(), bounds=(0, 0.6), callbacks=[history])
    assert (x.shape, x.dtype) == ((2, 1, 16, 16), torch.float64)
    assert 0.3 < x.max() <= 0.6
    assert not x[..., :4].any()
    assert x[1].max() < 1e-12
    assert len(history["residual"]) == 3


def test_a_prior_is_told_a_falling_noise_level(scanner):
    A, told = scanner(), []
    pnp(A, A(torch.ones(16, 16)), prior=lambda x, sigma: told.append(float(sigma)) or x, iterations=6)
    assert told == sorted(told, reverse=True)
    assert told[0] > told[-1] > 0


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        (lambda x: x[:, 0], ValueError, r"must return a tensor of \(1, 1, 16, 16\)"),
        (lambda x: x.numpy(), ValueError, "ndarray"),
        (lambda x: x * torch.nan, ValueError, "NaN"),
        (3, TypeError, "'learned', a path or a callable"),
        ("lerned", FileNotFoundError, "lerned"),
    ],
)
def test_a_bad_prior_is_named(scanner, prior, error, message):
    with pytest.raises(error, match=message):
        pnp(scanner(), torch.ones(6, 18), prior=prior)


class Colour(nn.Module):
    """A denoiser of brightness, for three channels that each have noise of their own."""

    def __init__(self, grey, broadcasts):
        super().__init__()
        self.grey, self.broadcasts = grey, broadcasts

    def forward(self, x, sigma):
        x = x * torch.ones(3, 1, 1) if self.broadcasts else nn.functional.conv2d(x, torch.eye(3)[..., None, None])
        return self.grey(x.mean(1, keepdim=True), sigma / 3**0.5).expand_as(x)


@pytest.mark.parametrize("broadcasts", [False, True])
def test_a_colour_denoiser_is_told_the_noise_that_equal_channels_amount_to(scanner, broadcasts):
    A, grey = scanner(), tt.learned.load_prior("denoiser")
    b = tt.simulation.disc(6.0, 0.1).project(A.beam)
    expected = pnp(A, b, prior=lambda x, sigma: grey(x, sigma), iterations=3)
    torch.testing.assert_close(pnp(A, b, prior=Colour(grey, broadcasts), iterations=3), expected, atol=1e-4, rtol=0)


def test_a_denoiser_of_other_channels_keeps_its_error_and_gets_a_note(scanner):
    with pytest.raises(RuntimeError, match=r"(?s)got 1 channels.*failed on three channels too"):
        pnp(scanner(), torch.ones(6, 18), prior=nn.Conv2d(2, 2, 1))
