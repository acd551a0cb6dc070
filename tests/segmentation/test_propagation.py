import itertools
import sys

import numpy as np
import pytest
import scipy.sparse
import torch

import torchtomo as tt
from torchtomo.pipeline.automatic import segment
from torchtomo.segmentation.exact import fit as exact
from torchtomo.segmentation.exact.propagation import BinarySystem, _among_neighbours


def test_the_odds_along_a_chain_are_those_of_the_enumerated_prior():
    evidence, coupling, messages = np.array([0.5, -1.0, 2.0, 0.3]), 1.2, np.zeros((1, 2, 6), np.float32)
    for _ in range(30):
        odds = _among_neighbours(evidence, messages, coupling)
    images = np.array(list(itertools.product([0, 1], repeat=4)))
    weights = np.exp(images @ evidence - coupling * np.abs(np.diff(images, prepend=0, append=0)).sum(1))
    np.testing.assert_allclose(odds, np.log((weights @ images) / (weights @ (1 - images))), atol=1e-4)


@pytest.mark.parametrize("shape", [(12, 12), (4, 6, 6)])
def test_random_pixels_are_found_from_fewer_random_sums(shape):
    rng = np.random.default_rng(0)
    truth, matrix = rng.random(144) < 0.5, scipy.sparse.random_array((90, 144), density=0.2, rng=rng, format="csr")
    *_, last = BinarySystem(matrix, matrix @ truth, shape).images(0.0)
    assert (last.ravel() == truth).all()


@pytest.fixture
def sampler_fails(monkeypatch):
    """Leave even a plain image to expectation propagation."""
    monkeypatch.setattr(exact, "_place_pixels", lambda *_: [])
    monkeypatch.setattr(exact, "_LEAST_EDGES", (0, 0))


def test_it_is_not_tried_on_a_plain_shape_that_no_pixels_fit(monkeypatch):
    monkeypatch.setattr(BinarySystem, "images", lambda *_, **__: pytest.fail("it takes seconds, and cannot succeed"))
    A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 40), tt.Grid((32, 32)))
    found = segment(A, tt.simulation.crescent(13.0).project(A.beam), levels=[0, 1], iterations=60, chains=2)
    assert found.uncertainty.any()


@pytest.mark.parametrize("levels", [[0, 1], [0.01, 0.03]])
def test_it_takes_over_where_the_sampler_fails(monkeypatch, sampler_fails, levels):
    monkeypatch.setattr(sys.modules[segment.__module__], "is_noise_free", lambda *_: True)
    A = tt.Projector(tt.ParallelBeam(torch.arange(5) * torch.pi / 5, 46, 0.5), tt.Grid((32, 32), 0.5))
    truth = tt.simulation.blobs((32, 32), levels, scale=0.08, seed=2)
    found = segment(A, A(truth), levels=levels, iterations=5, smoothness=3.0, chains=2)
    assert torch.equal(found.image, truth)


@pytest.mark.parametrize("prior", [None, False])
def test_the_network_guesses_last_unless_it_is_turned_off(monkeypatch, sampler_fails, prior):
    guesses, images = [], BinarySystem.images

    def guided_only(self, coupling, bias=0.0, guess=None):
        if guess is not None:
            guesses.append(torch.from_numpy(guess))
            yield from images(self, coupling, bias, guess)

    monkeypatch.setattr(BinarySystem, "images", guided_only)
    A = tt.Projector(tt.ParallelBeam(torch.arange(5) * torch.pi / 5, 100, 0.5), tt.Grid((96, 96), 0.5))
    truth = tt.simulation.crescent(20.0, 0.03).image(A.grid)
    found = segment(A, A(truth), levels=[0, 0.03], iterations=5, smoothness=3.0, chains=2, prior=prior)
    if prior is False:
        assert not guesses
    else:
        assert tt.metrics.mcc(guesses[0] > 0, truth > 0) > 0.9
        assert torch.equal(found.image, truth)
