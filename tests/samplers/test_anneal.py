import math

import pytest
import torch

import torchtomo as tt


@pytest.mark.slow
@pytest.mark.parametrize("squared", [True, False])
def test_at_a_fixed_temperature_it_samples_the_enumerated_distribution(enumerable, backend, squared):
    case, prototype, temperature = enumerable((3, 3), [0.0, 1.0]), torch.ones(3, 3).triu(), 1.5 if squared else 0.6
    options = {"prototype": prototype, "gamma": 0.7, "smoothness": 0.15, "squared": squared, "backend": backend}
    chains = tt.anneal(case.A, case.b, temperature=temperature, cooling=1, evaluations=200, chains=5000, **options)
    costs = case.residuals.norm(dim=1) ** (2 if squared else 1) + 0.15 * case.unlike_pairs()
    costs += 0.7 * (case.images - prototype).relu().sum((1, 2))
    torch.testing.assert_close(chains.energies, costs[case.index(chains.labels)].float())
    assert case.p_value(chains.labels, costs / temperature) > 1e-3
    assert case.p_value(chains.labels, 1.25 * costs / temperature) < 1e-6


def test_it_samples_three_levels(enumerable):
    case = enumerable((2, 2), [0.0, 0.4, 1.0])
    chains = tt.anneal(case.A, case.b, levels=case.levels, temperature=1, cooling=1, evaluations=200, chains=5000)
    assert case.p_value(chains.labels, case.residuals.square().sum(1)) > 1e-3


@pytest.mark.slow
def test_tempering_samples_the_enumerated_distribution_from_behind_a_barrier(enumerable):
    case = enumerable((3, 3), [0.0, 1.0])
    options = {"smoothness": 1.0, "temperature": 1.0, "cooling": 1, "squared": False, "x0": torch.ones(3, 3)}
    plain, tempered = (
        tt.anneal(case.A, case.b, tempering=ladder, evaluations=500, chains=3000, **options)
        for ladder in (None, [1, 1.5, 2.5])
    )
    costs = case.residuals.norm(dim=1) + case.unlike_pairs()
    assert case.p_value(tempered.labels, costs, common=10) > 1e-3
    assert case.p_value(plain.labels, costs, common=10) < 1e-6


def test_a_tempered_chain_stops_with_the_replica_that_fits():
    # The cold replica cannot leave the empty image, since a first pixel costs more in bonds than it gains.
    A, x = tt.MatrixOperator(torch.eye(4), (2, 2), (4,)), torch.ones(2, 2)
    options = {"smoothness": 1.0, "temperature": 1e-3, "target": 0, "evaluations": 2000}
    assert not tt.anneal(A, x.flatten(), **options).images.any()
    chains = tt.anneal(A, x.flatten(), tempering=[1, 1e4], **options)
    assert (chains.images == x).all()
    assert (chains.reasons == "fitted").all()


def test_each_chain_cools_and_stops_by_the_papers_rules_on_its_own_trace(fan):
    A, _, b = fan
    history, options = tt.History(), {"temperature": 2.0, "cooling": 0.7, "variance_window": 20, "rejections": (45, 50)}
    chains = tt.anneal(A, b[0], chains=3, callbacks=[history], report_every=1, **options)
    assert (chains.reasons == "frozen").all()
    assert len(chains.evaluations.unique()) == 3
    for chain, steps in enumerate(chains.evaluations.tolist()):
        costs = history["error"][:steps, chain].double()
        variances = costs[: steps // 20 * 20].view(-1, 20).var(1)
        expected = 2 * 0.7 ** (variances.diff() > 0).cumsum(0).double()
        assert expected[-1] < 1
        torch.testing.assert_close(history["temperature"][39:steps:20, chain].double(), expected)
        rejected = (costs.diff() == 0).unfold(0, 50, 1).sum(1)
        assert (rejected[:-1] <= 45).all()
        assert rejected[-1] > 45


@pytest.mark.parametrize(("given", "expected"), [((16, 1), [8, 4, 2, 1]), ([5, 1, 3, 2], [1, 3, 2, 2])])
def test_a_schedule_is_followed_without_cooling(fan, given, expected):
    history = tt.History()
    tt.anneal(
        fan[0], fan[2], temperature=given, variance_window=10, evaluations=4096, report_every=1024, callbacks=[history]
    )
    assert history["temperature"][:, 0, 0].tolist() == pytest.approx(expected, rel=0.01)


def test_the_defaults_do_not_depend_on_the_units():
    images = []
    for length, value in (1.0, 1.0), (0.125, 2.0**-6):
        A = tt.Projector(tt.ParallelBeam([0.2, 1.0, 2.1], 24, bin_size=length), tt.Grid((16, 16), length))
        x = tt.simulation.blobs((16, 16), [0, value])
        images.append(tt.anneal(A, A(x), levels=[0, value], prototype=x.roll(1, 0), evaluations=3000).labels)
    assert torch.equal(*images)


@pytest.mark.slow
def test_the_papers_setting_is_nearly_exact_from_22_sources_and_not_from_8():
    grid = tt.Grid((200, 200))
    x, prototype = tt.simulation.disc_with_holes(80.0).image(grid), tt.simulation.disc(85.0).image(grid)
    errors, arc = {}, 2 * 500 * math.asin(100 * math.sqrt(2) / 250)
    for sources in 8, 22:
        angles = torch.arange(sources) * 2 * math.pi / sources
        beam = tt.FanBeam(angles, 401, bin_size=arc / 401, source_to_origin=250, source_to_detector=500, detector="arc")
        A = tt.Projector(beam, grid)
        errors[sources] = (tt.anneal(A, A(x), prototype=prototype, chains=1).best - x).abs().sum() / x.sum()
    assert errors[22] < 0.01
    assert errors[8] > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cooling": 1.1}, r"cooling must be a number in \(0, 1\]"),
        ({"gamma": 145}, "needs prototype="),
        ({"rejections": 9990}, r"rejections must be \(count, out of\)"),
        ({"rejections": (10, 10)}, r"rejections must be \(count, out of\)"),
        ({"smoothness": -1}, "smoothness must be a finite number that is not negative"),
        ({"evaluations": 1e4}, "evaluations must be a whole number"),
    ],
)
def test_bad_options_are_named(fan, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tt.anneal(fan[0], fan[2], **options)
