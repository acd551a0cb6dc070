import itertools

import pytest
import scipy.stats
import torch

import torchtomo as tt


@pytest.mark.parametrize(
    "phantom", [tt.simulation.crescent(26.0), tt.simulation.jaszczak(29.0)], ids=["crescent", "rods"]
)
def test_part_has_under_a_third_of_the_error_of_random_search(parallel, phantom):
    A = parallel(64, 32)
    b = A(phantom.image(A.grid))
    aggregated, searched = tt.part(A, b, chains=6), tt.random_search(A, b, chains=6)
    assert aggregated.errors.mean() < searched.errors.mean() / 3
    assert searched.evaluations.tolist() == searched.proposals.tolist() == [50_000] * 6
    assert (aggregated.proposals > aggregated.evaluations).all()


@pytest.mark.slow
@pytest.mark.parametrize("p1", [0.0, 0.3])
@pytest.mark.parametrize(("neighbours", "selection"), [(8, "uniform"), (4, "uniform"), (4, "boundary")])
def test_the_first_move_has_the_distribution_of_algorithms_1_and_2(backend, p1, neighbours, selection):
    x = torch.tensor([[1.0, 1, 1, 0], [1, 1, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    cells, reach = list(itertools.product(range(4), range(4))), 2 if neighbours == 8 else 1
    crowd = [sum(x[q] for q in cells if 0 < (p[0] - q[0]) ** 2 + (p[1] - q[1]) ** 2 <= reach) for p in cells]
    chances = torch.zeros(16, 16, dtype=torch.float64)
    for a, b in itertools.product(range(16), repeat=2):
        if x[cells[a]] > x[cells[b]] and (selection == "uniform" or (crowd[a] < neighbours and crowd[b] > 0)):
            chances[a, b] = 1 if crowd[a] <= crowd[b] else p1

    A, options = tt.MatrixOperator(torch.eye(16), (4, 4), (16,)), {"neighbours": neighbours, "selection": selection}
    chains = tt.part(
        A, torch.full((16,), 0.5), x0=x, p1=p1, p2=1, evaluations=1, chains=1500, backend=backend, **options
    )
    moves = (chains.images - x).flatten(1)
    found = (16 * moves.argmin(1) + moves.argmax(1)).bincount(minlength=256).view(16, 16)
    assert not found[chances == 0].any()
    assert scipy.stats.chisquare(found[chances > 0], (1500 * chances / chances.sum())[chances > 0]).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "chance"),
    [({}, 0), ({"p2": 0.3}, 0.3), ({"temperature": 1.0}, 0.3679), ({"temperature": 1.0, "norm": 2}, 0.4931)],
)
def test_the_chance_of_a_move_that_raises_the_error(options, chance):
    # The only move takes the residuals from (-0.25, 0.25) to (0.75, -0.75).
    A, b = tt.MatrixOperator(torch.eye(2), (1, 2), (2,)), torch.tensor([0.75, 0.25])
    chains = tt.part(A, b, x0=b, p1=1, evaluations=1, chains=3000, **options)
    assert chains.mean[0, 1] == pytest.approx(chance, abs=0.03 if chance else 0)


@pytest.mark.parametrize("levels", [[0, 1], [0.25, 0.5, 0.75, 1], [0, 0.25, 1]])
@pytest.mark.parametrize("selection", ["uniform", "boundary"])
def test_mass_is_conserved(fan, levels, selection):
    A, _, b = fan
    start, end = (tt.part(A, b, levels=levels, selection=selection, p2=0.2, evaluations=n) for n in (0, 3000))
    assert (start.images != end.images).flatten(2).any(2).all()
    assert torch.equal(start.images.sum((2, 3)), end.images.sum((2, 3)))


@pytest.mark.parametrize("model", ["line", "strip"])
@pytest.mark.parametrize("levels", [[0.0, 0.02], [0.5, 1.0, 1.5]])
def test_the_particles_are_counted_from_a_fan_that_misses_the_corners(model, levels):
    beam = tt.FanBeam(torch.arange(16) * 0.39, 48, bin_size=0.75, source_to_origin=30.0, source_to_detector=60.0)
    A = tt.Projector(beam, tt.Grid((32, 32), 0.5), model=model)
    x = torch.stack([tt.simulation.blobs((32, 32), levels, seed=seed) for seed in range(3)])
    expected = ((x - levels[0]) / (levels[1] - levels[0])).round().sum((1, 2))
    assert tt.part(A, A(x), levels=levels, evaluations=0).labels[0].sum((1, 2)).tolist() == expected.tolist()


def test_given_particles_start_where_x0_is_highest(fan):
    A, _, b = fan
    x0 = torch.arange(143.0).view(11, 13)
    images = tt.part(A, b, particles=[13, 3], x0=x0, evaluations=0).best
    assert torch.equal(images, torch.stack([x0 >= 130, x0 >= 140]).float())


@pytest.mark.parametrize("levels", [[0.0, 0.5, 1.0], [0.0, 0.3, 1.0]])
def test_three_levels_are_recovered(parallel, levels):
    A, x = parallel(16, 12), tt.simulation.blobs((16, 16), levels, scale=0.15)
    assert torch.equal(tt.part(A, A(x), levels=levels, temperature=(2, 0.1), evaluations=100_000).best, x)


def test_residual_selection_moves_only_from_too_full_to_too_empty(backend):
    x, b = torch.tensor([[1.0, 1, 1, 0, 0, 0]]), torch.tensor([0.5, 1, 1.5, 0, 0.5, 1])
    A, options = tt.MatrixOperator(torch.eye(6), (1, 6), (6,)), {"selection": "residual", "backend": backend}
    moves = tt.part(A, b, x0=x, particles=3, p1=1, p2=1, evaluations=1, chains=40, **options).images - x
    assert moves.unique(dim=0)[:, 0].tolist() == [[-1, 0, 0, 0, 0, 1], [-1, 0, 0, 0, 1, 0]]


def test_residual_selection_finds_small_holes_within_the_papers_budget(parallel):
    A = parallel(64, 32)
    b = A(tt.simulation.jaszczak(28.0).image(A.grid))
    uniform, guided = (tt.part(A, b, selection=name, chains=2).errors.mean() for name in ("uniform", "residual"))
    assert guided < uniform / 5


def test_boundary_selection_finishes_a_large_image_sooner(parallel):
    A = parallel(128, 12)
    x = tt.simulation.crescent(50.0).image(A.grid)
    start = {"x0": x.roll(2, 1), "evaluations": 20_000}
    uniform, boundary = (tt.part(A, A(x), selection=name, **start).errors.mean() for name in ("uniform", "boundary"))
    assert boundary < uniform / 3


def test_chains_without_a_move_stop(parallel, backend):
    A = parallel(6, 4)
    empty, full, square = torch.zeros(6, 6), torch.ones(6, 6), torch.nn.functional.pad(torch.ones(2, 2), [2] * 4)
    chains = tt.part(A, A(torch.stack([empty, full, 2 * full, -full])), chains=1, backend=backend)
    assert chains.reasons.tolist() == [["fitted", "fitted", "stuck", "stuck"]]
    # No empty pixel has the three neighbours that each particle has.
    chains = tt.part(A, A(square.roll(1, 0)), x0=square, p1=0, chains=1, backend=backend)
    assert (chains.reasons.tolist(), chains.evaluations.tolist()) == (["stuck"], [0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p1": 1.1}, r"p1 must be a number in \[0, 1\]"),
        ({"p1": "often"}, r"p1 must be a number in \[0, 1\]"),
        ({"p2": -0.1}, r"p2 must be a number in \[0, 1\]"),
        ({"p1": float("nan")}, r"p1 must be a number in \[0, 1\]"),
        ({"p2": 0.1, "temperature": 1}, "give only one"),
        ({"norm": 0.5}, "must be 1 to 32"),
        ({"neighbours": 6}, "neighbours must be one of 4, 8"),
        ({"selection": "edge"}, "selection must be one of"),
        ({"particles": 144}, "from 0 to the 143 that fit"),
        ({"particles": 2.5}, "whole numbers"),
        ({"particles": 9, "levels": [0, 0.3, 1]}, "must list the pixels at each of the upper 2"),
    ],
)
def test_bad_options_are_named(fan, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tt.part(fan[0], fan[2], **options)


def test_a_view_along_the_pixels_gives_the_exact_count_of_a_large_image(parallel):
    A = parallel(256, 6)
    x = tt.simulation.disc_with_holes(115.0).image(A.grid)
    assert tt.part(A, A(x), evaluations=0, chains=1).best.sum() == x.sum()
