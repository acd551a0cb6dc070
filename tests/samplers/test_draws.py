"""Thinned draws and their diagnostics."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtomo as tt
from torchtomo.samplers.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("ignore:.*mixed")

# Each with constant rules, so that a shorter run is the beginning of a longer one.
SAMPLERS = {
    "gibbs": (partial(tt.gibbs, noise=1.0, tempering=[1, 1.1]), "iterations"),
    "anneal": (partial(tt.anneal, smoothness=0.1), "evaluations"),
    "part": (tt.part, "evaluations"),
    "random_search": (tt.random_search, "evaluations"),
    "metropolis": (partial(tt.metropolis, amplitude=0.2), "evaluations"),
}


@pytest.mark.parametrize(("sample", "budget"), SAMPLERS.values(), ids=SAMPLERS)
def test_a_draw_is_the_end_of_a_shorter_run_and_draws_survive_resuming(sample, budget, any_scan, tmp_path):
    A, x, b = any_scan
    drawing = partial(sample, A, b, chains=3, thin=3, burn_in=2)
    chains = drawing(**{budget: 12})
    assert chains.draws.shape == (3, 3, *x.shape)
    assert chains.r_hat.shape == chains.ess.shape == x.shape
    assert chains.energy_r_hat.shape == chains.energy_ess.shape == chains.mixed.shape == (2,)
    for draw, steps in enumerate((5, 8, 11)):
        shorter = sample(A, b, chains=3, **{budget: steps})
        assert torch.equal(chains.draws[:, draw], shorter.images)
        torch.testing.assert_close(chains.energy_draws[:, draw].float(), shorter.energies)
    drawing(**{budget: 8}).save(tmp_path / "begun.npz")
    resumed = drawing(resume=tt.Chains.load(tmp_path / "begun.npz"), **{budget: 12})
    assert torch.equal(resumed.draws, chains.draws)
    assert torch.equal(resumed.energy_draws, chains.energy_draws)


@pytest.mark.parametrize("count", [4, 5, 7, 40, 301])
def test_r_hat_and_the_effective_sample_size_are_those_of_arviz(count):
    arviz = pytest.importorskip("arviz_stats.base").array_stats
    rng, memory = np.random.default_rng(count), np.linspace(-0.9, 0.99, 12)
    series = rng.standard_normal((4, count, 12))
    for draw in range(1, count):
        series[:, draw] += memory * series[:, draw - 1]
    apart = np.arange(4)[:, None, None]
    draws = np.concatenate([series, series + apart, series * (1 + apart), series > 0.3, series.round()], 2)
    r_hat, ess = diagnose(torch.from_numpy(draws))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(r_hat, arviz.rhat(draws, chain_axis=0, draw_axis=1, method="rank"), rtol=1e-9)
        np.testing.assert_allclose(ess, arviz.ess(draws, chain_axis=0, draw_axis=1, method="bulk"), rtol=1e-9)


def test_chains_that_stay_in_different_modes_say_so_and_tempered_ones_do_not():
    # Two uniform images are equally likely, so the energy does not show that the chains are apart.
    A, b = tt.MatrixOperator(torch.ones(1, 9), (3, 3), (1,)), torch.tensor([4.5])
    x0 = torch.tensor([0.0, 1, 0, 1]).view(4, 1, 1)
    sample = partial(tt.gibbs, A, b, noise=100.0, smoothness=6.0, x0=x0, chains=4, thin=5, burn_in=50, iterations=800)
    with pytest.warns(UserWarning, match=r"have not mixed: R-hat is 1 for the energy and above 1\.1 in 9 pixels"):
        stuck = sample()
    assert not stuck.mixed
    assert repr(stuck).endswith("150 draws, not mixed>")
    with warnings.catch_warnings(action="error"):
        tempered = sample(tempering=[1, 4, 8, 16])
    assert tempered.mixed
    assert tempered.ess.min() > 5 * stuck.ess.max()


def test_chains_that_settle_on_one_image_by_different_moves_agree(fan):
    A, x, b = fan
    noisy = tt.simulation.add_gaussian_noise(b, sigma=0.01, seed=0)
    x0 = (x - (torch.rand(4, *x.shape, generator=torch.Generator().manual_seed(0)) < 0.02).float()).abs()
    chains = tt.gibbs(A, noisy, noise=0.2, x0=x0, chains=4, thin=1, burn_in=20, iterations=40)
    assert (chains.draws == x).all()
    assert chains.mixed.all()


def test_too_few_draws_and_none_are_named(fan):
    A, _, b = fan
    with pytest.warns(UserWarning, match="kept 0 draws of each chain, too few"):
        assert not tt.gibbs(A, b, iterations=3, thin=5).mixed.any()
    with pytest.raises(AttributeError, match="pass thin="):
        _ = tt.gibbs(A, b, iterations=1).r_hat
    with pytest.raises(ValueError, match="needs thin="):
        tt.anneal(A, b, burn_in=10)
    with pytest.raises(ValueError, match="thin must be a whole number of at least 1"):
        tt.gibbs(A, b, thin=0)
    with pytest.raises(MemoryError, match="Raise thin"):
        tt.anneal(A, b, thin=1, evaluations=10**12)


def test_the_draws_end_when_the_last_chain_does(parallel):
    A = parallel(16, 8)
    b = A(tt.simulation.disc(5.0).image(A.grid))
    chains, reported = (tt.part(A, b, thin=100, report_every=7, callbacks=calls) for calls in ([], [lambda step: None]))
    assert chains.draws.shape[1] == chains.evaluations.max() // 100 < 500
    assert torch.equal(chains.draws, reported.draws)


def test_tensorboard_gets_the_diagnostics(fan, tmp_path):
    A, _, b = fan
    chains = tt.gibbs(A, b[0], noise=1.0, iterations=30, thin=2, callbacks=[tt.TensorBoard(tmp_path, every=1)])
    events = EventAccumulator(str(tmp_path)).Reload()
    expected = {"energy_r_hat": chains.energy_r_hat, "energy_ess": chains.energy_ess}
    expected |= {"highest_r_hat": np.nanmax(chains.r_hat), "lowest_ess": chains.ess.min()}
    for name, value in expected.items():
        assert events.Scalars(f"gibbs/{name}")[-1].value == pytest.approx(float(value), rel=1e-5)
    assert {"gibbs/r_hat", "gibbs/ess"} <= set(events.Tags()["images"])
