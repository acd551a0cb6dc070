import math

import pytest
import torch

import torchtomo as tt

CHAINS = 6000


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"neighbours": 4, "temperature": 1.5}, pytest.param({"tempering": [1, 3]}, marks=pytest.mark.slow)],
    ids=["plain", "hot", "tempered"],
)
def test_it_samples_the_enumerated_posterior(enumerable, backend, options):
    case = enumerable((3, 3), [0.0, 1.0])
    chains = tt.gibbs(
        case.A, case.b, noise=0.8, smoothness=0.3, iterations=12, chains=CHAINS, backend=backend, **options
    )
    pairs = case.unlike_pairs(diagonals="neighbours" not in options)
    energies = case.residuals.square().sum(1) / (2 * 0.8**2) + 0.3 * pairs
    torch.testing.assert_close(chains.energies, energies[case.index(chains.labels)].float())
    energies = energies / options.get("temperature", 1)
    assert case.p_value(chains.labels, energies) > 1e-3
    assert case.p_value(chains.labels, 1.25 * energies) < 1e-6


def test_three_levels_with_a_prior_and_ray_weights(enumerable, backend):
    case, generator = enumerable((2, 2), [0.0, 0.4, 1.0]), torch.Generator().manual_seed(0)
    prior, weights = torch.rand(3, 2, 2, generator=generator) * 2, torch.tensor([0.5, 2, 0, 1])
    prior[2, 0, 0] = math.inf
    options = {"levels": case.levels, "label_energies": prior, "ray_weights": weights, "noise": 1.0, "smoothness": 0.2}
    chains = tt.gibbs(case.A, case.b, iterations=10, chains=CHAINS, backend=backend, **options)
    energies = (weights * case.residuals**2).sum(1) / 2 + 0.2 * case.unlike_pairs()
    assert case.p_value(chains.labels, energies + prior.gather(0, case.labels).sum((1, 2))) > 1e-3
    assert not chains.probabilities[2, 0, 0]


@pytest.mark.parametrize("levels", [[0.0, 1.0], [0.0, 0.5, 1.0]])
def test_skipping_interior_pixels_keeps_the_label_probabilities(enumerable, levels):
    case = enumerable((3, 3), levels)
    prior = torch.zeros(len(levels), 3, 3)
    prior[0, 1, 1] = 3  # so that the centre is often unlike the eight around it
    options = {"noise": 3.0, "smoothness": 0.6, "interior": 0.2, "label_energies": prior, "levels": levels}
    chains = tt.gibbs(case.A, case.b, iterations=150, burn_in=50, chains=2000, **options)
    energies = case.residuals.square().sum(1) / 18 + 0.6 * case.unlike_pairs()
    chances = (-energies - prior.gather(0, case.labels).sum((1, 2))).softmax(0)
    expected = torch.stack([(chances[:, None, None] * (case.labels == k)).sum(0) for k in range(len(levels))])
    torch.testing.assert_close(chains.probabilities.double(), expected, atol=0.015, rtol=0)
    assert chains.evaluations.sum() < 150 * 9 * 2000


def test_tempering_crosses_a_barrier_that_one_chain_cannot():
    # Two uniform images are equally likely, and every path between them is steep.
    A, b = tt.MatrixOperator(torch.ones(1, 9), (3, 3), (1,)), torch.tensor([4.5])
    options = {"noise": 100.0, "smoothness": 4.0, "x0": torch.zeros(3, 3), "chains": 400}
    assert tt.gibbs(A, b, **options).mean.max() < 0.02
    assert tt.gibbs(A, b, tempering=[1, 3, 6, 12], **options).mean.mean() == pytest.approx(0.5, abs=0.08)


def test_it_recovers_three_materials_from_few_views(parallel):
    A, x = parallel(32, 10), tt.simulation.blobs((32, 32), [0.0, 0.5, 1.0], scale=0.12)
    assert torch.equal(tt.gibbs(A, A(x), levels=[0, 0.5, 1]).best, x)


def test_pixels_that_are_not_free_keep_their_start(fan):
    A, x, b = fan
    free = torch.arange(13) < 6
    chains = tt.gibbs(A, b, x0=1 - x, free=free, iterations=5)
    assert (chains.images == 1 - x)[..., ~free].all()
    assert (chains.images != 1 - x)[..., free].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [1, 0]}, "ascending order"),
        ({"interior": 1.5}, r"interior must be a number in \(0, 1\]"),
        ({"noise": 0}, "noise must be finite and positive"),
        ({"noise": [3, 2, 1]}, "a value for each of the 200 iterations"),
        ({"tempering": [2, 4]}, "begin with 1"),
        ({"label_energies": torch.zeros(11, 13)}, r"label_energies must be \(\.\.\., 2, 11, 13\)"),
        ({"free": torch.ones(11, 13, dtype=torch.bool)}, "free needs x0"),
    ],
)
def test_bad_options_are_named(fan, options, message):
    with pytest.raises(ValueError, match=message):
        tt.gibbs(fan[0], fan[2], **options)
