"""The samplers under a function of the user's."""

import math
from functools import partial

import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import torchtomo as tt

MATRIX = torch.tensor([[1.0, 1, 0], [0, 1, 1], [2, 0, 0]], dtype=torch.float64)
GREY = {
    "langevin": partial(tt.langevin, iterations=120),
    "hamiltonian": partial(tt.hamiltonian, leapfrog=4, iterations=50),
}


def quadratic(x):
    return x.square().sum(-1) + x.diff().square().sum(-1)


def rough(x):
    return (x.diff().square() + 0.1).sqrt().sum((-2, -1))


def network(x):
    """A small energy network, whose gradient says little of a whole change of label."""
    weights = 2 * torch.randn(4, 1, 2, 2, generator=torch.Generator().manual_seed(0))
    features = torch.conv2d(x.reshape(-1, 1, *x.shape[-2:]), weights.to(x), padding=1)
    return features.cos().sum((1, 2, 3)).view(x.shape[:-2]) / 2


@pytest.mark.parametrize("name", GREY)
def test_a_normal_posterior_is_sampled(name, device):
    b, weights = torch.tensor([3.0, -1, math.nan], dtype=torch.float64), torch.tensor([4.0, 1, 1])
    options = {"ray_weights": weights, "ignore": b.isnan(), "chains": 2000, "burn_in": 30}
    found = GREY[name](tt.MatrixOperator(MATRIX), b.to(device), noise=0.5, energy=quadratic, **options)
    rows = MATRIX[:2] * (weights[:2, None] / 0.25)
    precision = MATRIX[:2].T @ rows + torch.autograd.functional.hessian(quadratic, b.new_zeros(3))
    whitened = (found.images.cpu() - torch.linalg.solve(precision, rows.T @ b[:2])) @ torch.linalg.cholesky(precision)
    assert scipy.stats.kstest(whitened.flatten(), "norm").pvalue > 1e-3
    assert_close(whitened.T.cov(), torch.eye(3).double(), atol=0.1, rtol=0)
    assert_close(found.energies, found.errors / 0.5 + quadratic(found.images))
    assert 0.45 < (found._state.accepted / found.evaluations).mean() < 0.85


@pytest.mark.parametrize("bounds", [(0, None), (None, 0.5), (0.2, 0.9)])
def test_bounds_truncate_the_posterior_and_the_support_holds_pixels(bounds):
    options = {"bounds": bounds, "support": torch.tensor([True, False]), "chains": 2000, "step_size": 0.8}
    found = tt.hamiltonian(
        tt.MatrixOperator(torch.eye(2)), torch.ones(2) / 4, noise=1.0, leapfrog=3, iterations=25, **options
    )
    low, high = (
        side * math.inf if bound is None else bound - 0.25 for side, bound in zip((-1, 1), bounds, strict=True)
    )
    assert scipy.stats.kstest(found.images[:, 0], scipy.stats.truncnorm(low, high, 0.25).cdf).pvalue > 1e-3
    assert not found.images[:, 1].any()


def test_moves_to_where_the_energy_is_not_finite_are_rejected():
    options = {"energy": lambda x: (x - 2 * x.log()).sum(-1), "x0": torch.ones(1), "iterations": 150, "burn_in": 30}
    found = tt.langevin(
        tt.MatrixOperator(torch.eye(1)), torch.zeros(1), noise=1e3, step_size=1.5, chains=1000, **options
    )
    assert scipy.stats.kstest(found.images[:, 0], scipy.stats.gamma(3).cdf).pvalue > 1e-3


SAMPLERS = {
    "hamiltonian": partial(
        tt.hamiltonian, noise=0.5, leapfrog=2, energy=lambda x: rough(x).sum(-1) if x.ndim > 4 else rough(x)
    ),
    "gibbs": partial(tt.gibbs, noise=0.5, energy=lambda x: network(x).sum(-1) if x.ndim > 4 else network(x)),
    "plug-and-play": partial(tt.gibbs, noise=0.5, label_energies=lambda x: torch.stack([x.roll(1, -1), 1 - x], 2)),
}


@pytest.mark.filterwarnings("ignore:.*(not mixed|too few)")
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_saved_run_goes_on_as_if_it_had_not_stopped(name, any_scan, tmp_path):
    A, _, b = any_scan
    sample = partial(SAMPLERS[name], A, b, chains=2, burn_in=2, thin=1)
    sample(iterations=3).save(tmp_path / "chains.npz")
    found, expected = sample(iterations=6, resume=tt.Chains.load(tmp_path / "chains.npz")), sample(iterations=6)
    assert found.draws.shape == (2, 4, 2, *A.image_shape)
    assert not torch.equal(found.draws[:, 0], found.draws[:, -1])
    assert_close((found.draws, found.energies), (expected.draws, expected.energies))
    assert_close(found.errors, (A(found.images) - b).flatten(2).square().sum(2), rtol=1e-4, atol=0)


@pytest.mark.parametrize(("levels", "has_gradient"), [([0.0, 1.0], True), ([0.0, 0.4, 1.0], True), ([0.0, 1.0], False)])
def test_gibbs_keeps_the_enumerated_posterior_of_a_network(levels, has_gradient, enumerable):
    case = enumerable((2, 3) if len(levels) == 2 else (2, 2), levels)
    energy = network if has_gradient else lambda x: network(x.detach())
    energies = case.residuals.square().sum(1) / 2 + 0.2 * case.unlike_pairs() + network(case.images)
    x0 = case.images[(-energies / 1.3).softmax(0).multinomial(8000, True, generator=torch.Generator().manual_seed(0))]
    options = {"levels": levels, "noise": 1.0, "smoothness": 0.2, "temperature": 1.3, "iterations": 10, "burn_in": 0}
    found = tt.gibbs(case.A, case.b, energy=energy, x0=x0, chains=len(x0), **options)
    assert (found.images != x0.float()).flatten(1).any(1).float().mean() > 0.25
    assert case.p_value(found.labels, energies / 1.3, common=10) > 1e-3
    assert case.p_value(found.labels, energies / 1.5, common=10) < 1e-3
    assert_close(found.energies.double(), energies[case.index(found.labels)], atol=1e-4, rtol=0)


def test_gibbs_with_an_energy_finds_an_image_that_the_data_leave_open(parallel):
    A = parallel(16, 3)
    x = tt.simulation.disc(5.5, 1.0, centre=(1.0, -1.0)).image(A.grid)
    sample = partial(tt.gibbs, A, A(x), noise=(4.0, 1.0), smoothness=0, iterations=200, chains=4)
    with_prior = sample(energy=lambda x: sum(x.diff(dim=axis).square().sum((1, 2)) for axis in (1, 2)))
    assert (with_prior.images != x).sum() < (sample().images != x).sum() / 2


def test_a_function_for_the_label_energies_steers_each_chain_by_its_own_image():
    def keep(x):
        return 50 * torch.stack([x, 1 - x], 1)

    A, x0 = tt.MatrixOperator(torch.ones(1, 4), (2, 2)), torch.eye(4).view(4, 2, 2)
    assert torch.equal(
        tt.gibbs(A, torch.ones(1), noise=9.0, label_energies=keep, x0=x0, chains=4, iterations=5).images, x0
    )


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        (tt.langevin, {"energy": lambda x: x.sum()}, r"shape \(8,\) for images \(8, 3\).*Sum over"),
        (tt.langevin, {"energy": lambda x: x.detach().sum(1)}, "no gradient"),
        (tt.langevin, {"energy": lambda x: x.sum(1) * math.nan}, "at the start"),
        (tt.gibbs, {"energy": lambda x: x.sum(1) * math.nan}, "at the start"),
        (tt.gibbs, {"energy": quadratic, "tempering": [1, 2]}, "tempering takes neither"),
        (tt.gibbs, {"energy": quadratic, "shifts": 1}, "cannot be joined"),
        (tt.gibbs, {"label_energies": lambda x: x}, r"a tensor \(8, 2, 3\)"),
    ],
)
def test_a_function_that_does_not_fit_is_named(sample, options, message):
    with pytest.raises(ValueError, match=message):
        sample(tt.MatrixOperator(MATRIX), torch.ones(3), noise=1.0, **options)
