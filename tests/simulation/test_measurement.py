import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchtomo.simulation import add_gaussian_noise, add_poisson_noise, harden, photon_counts, polychromatic

NOISES = [
    lambda b, seed: add_gaussian_noise(b, sigma=0.1, seed=seed),
    lambda b, seed: add_poisson_noise(b, 100, seed=seed),
    lambda b, seed: photon_counts(b, 100, seed=seed),
]


@pytest.mark.parametrize("noise", NOISES)
def test_noise_depends_on_the_seed_alone_and_keeps_dtype_and_device(noise, device):
    b, state = torch.ones(4, 50, dtype=torch.float64, device=device), torch.get_rng_state()
    first = noise(b, 1)
    assert (first.dtype, first.device) == (b.dtype, b.device)
    assert torch.equal(first, noise(b, 1))
    assert not torch.equal(first, noise(b, 2))
    assert torch.equal(state, torch.get_rng_state())
    assert (b == 1).all()


def test_relative_noise_scales_with_each_sinogram():
    b = torch.tensor([1.0, 30.0])[:, None, None].expand(2, 200, 200)
    assert (add_gaussian_noise(b, relative=0.05) - b).std((1, 2)).tolist() == pytest.approx([0.05, 1.5], rel=0.02)


def test_counts_are_poisson_about_beers_law_with_a_flat_field():
    counts = photon_counts(torch.full((40_000, 2), math.log(4)), torch.tensor([8.0, 400.0]))
    assert counts.mean(0).tolist() == pytest.approx([2, 100], rel=0.02)
    assert counts.var(0).tolist() == pytest.approx([2, 100], rel=0.04)


def test_poisson_noise_grows_with_attenuation():
    noisy = add_poisson_noise(torch.tensor([0.0, 3.0]).expand(40_000, 2), 1e5)
    assert noisy.mean(0).tolist() == pytest.approx([0, 3], abs=1e-3)
    assert noisy.var(0).tolist() == pytest.approx([1e-5, math.exp(3) * 1e-5], rel=0.04)


def test_a_starved_ray_reads_as_half_a_photon():
    assert add_poisson_noise(torch.tensor([80.0]), 1000).item() == pytest.approx(math.log(2000))


def test_hardening_is_that_of_a_gamma_spectrum():
    b, mu = torch.linspace(0, 4, 9, dtype=torch.float64)[None], np.linspace(0, 12, 3000)
    expected = polychromatic(b[None], mu[None], stats.gamma.pdf(mu, 1 / 0.3, scale=0.3))
    torch.testing.assert_close(harden(b, 0.3), expected, atol=1e-5, rtol=0)
    assert torch.equal(harden(b, 0), b)


def test_two_materials_at_two_energies():
    paths = torch.tensor([2.0, 3.0]).reshape(2, 1, 1)
    expected = -math.log(0.25 * math.exp(-(2 * 0.5 + 3 * 1.0)) + 0.75 * math.exp(-(2 * 0.2 + 3 * 0.1)))
    assert polychromatic(paths, [[0.5, 0.2], [1.0, 0.1]], [1, 3]).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: add_gaussian_noise(b), "either sigma"),
        (lambda b: add_gaussian_noise(b, sigma=1, relative=1), "either sigma"),
        (lambda b: add_gaussian_noise(b, sigma=-1), "zero or positive"),
        (lambda b: add_poisson_noise(b, 0), "photons"),
        (lambda b: add_poisson_noise(b * math.nan, 10), "NaN"),
        (lambda b: harden(b, -1), "strength"),
        (lambda b: polychromatic(b, [[1, 2]], [1, 1]), "materials, views, bins"),
        (lambda b: polychromatic(b[None], [[1, 2]], [0, 0]), "spectrum"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(2, 3))
