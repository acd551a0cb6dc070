"""The samplers on images with three axes. test_contract.py runs its checks on a cone beam too."""

import itertools
import math

import pytest
import scipy.stats
import torch

import torchtomo as tt


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [6, 26])
def test_gibbs_samples_the_enumerated_posterior(enumerable, backend, neighbours):
    case = enumerable((2, 2, 3), [0.0, 1.0])
    options = {"noise": 0.8, "smoothness": 0.25, "neighbours": neighbours, "backend": backend}
    chains = tt.gibbs(case.A, case.b, iterations=10, chains=5000, **options)
    misfits = case.residuals.square().sum(1) / (2 * 0.8**2)
    energies, others = (misfits + 0.25 * case.unlike_pairs(diagonals=neighbours == n) for n in (26, 6))
    torch.testing.assert_close(chains.energies, energies[case.index(chains.labels)].float())
    assert case.p_value(chains.labels, energies) > 1e-3
    assert case.p_value(chains.labels, others) < 1e-6


@pytest.mark.parametrize("neighbours", [6, 26])
def test_anneal_samples_three_levels_at_a_fixed_temperature(enumerable, neighbours):
    case = enumerable((2, 2, 2), [0.0, 0.4, 1.0])
    options = {"levels": case.levels, "smoothness": 0.4, "neighbours": neighbours, "temperature": 1, "cooling": 1}
    chains = tt.anneal(case.A, case.b, evaluations=500, chains=5000, **options)
    costs = case.residuals.square().sum(1) + 0.4 * case.unlike_pairs(diagonals=neighbours == 26)
    torch.testing.assert_close(chains.energies, costs[case.index(chains.labels)].float())
    assert case.p_value(chains.labels, costs) > 1e-3
    assert case.p_value(chains.labels, 1.25 * costs) < 1e-6


def test_random_jumps_at_a_temperature_sample_the_volumes_with_that_many_particles(enumerable):
    case = enumerable((2, 2, 3), [0.0, 1.0])
    chains = tt.part(case.A, case.b, particles=4, p1=1, temperature=1.0, evaluations=200, chains=3000)
    errors = case.residuals.abs().sum(1).masked_fill(case.labels.flatten(1).sum(1) != 4, math.inf)
    assert case.p_value(chains.labels, errors) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [6, 26])
@pytest.mark.parametrize("selection", ["uniform", "boundary"])
def test_a_particle_jumps_only_to_where_it_has_no_fewer_neighbours(backend, neighbours, selection):
    x = (torch.rand(3, 3, 3, generator=torch.Generator().manual_seed(1)) < 0.25).float()
    cells, reach = list(itertools.product(range(3), repeat=3)), 3**0.5 if neighbours == 26 else 1
    count = torch.tensor([sum(x[q] for q in cells if 0 < math.dist(p, q) <= reach + 1e-9) for p in cells])
    allowed = (x.flatten()[:, None] > x.flatten()) & (count[:, None] <= count)
    if selection == "boundary":
        allowed &= count > 0
    options = {"neighbours": neighbours, "selection": selection, "backend": backend, "p1": 0, "p2": 1}
    A = tt.MatrixOperator(torch.eye(27), (3, 3, 3))
    chains = tt.part(A, torch.full((27,), 0.5), x0=x, particles=int(x.sum()), evaluations=1, chains=1500, **options)
    moves = (chains.images - x).flatten(1)
    found = (27 * moves.argmin(1) + moves.argmax(1)).bincount(minlength=27**2).view(27, 27)
    assert not found[~allowed].any()
    assert scipy.stats.chisquare(found[allowed]).pvalue > 1e-3


def test_skipping_interior_voxels_keeps_the_centres_probability():
    # Only the centre and one corner are free. The centre is interior if that corner is empty too.
    A, free = tt.MatrixOperator(torch.eye(27), (3, 3, 3)), torch.zeros(3, 3, 3, dtype=torch.bool)
    free[1, 1, 1] = free[2, 2, 2] = True
    options = {"noise": 1.0, "smoothness": 0.0, "interior": 0.2, "x0": torch.zeros(3, 3, 3), "free": free}
    chains = tt.gibbs(A, torch.zeros(27), iterations=100, burn_in=30, chains=1000, **options)
    assert chains.probabilities[1][free].tolist() == pytest.approx([1 / (1 + math.exp(0.5))] * 2, abs=0.015)
    assert chains.evaluations.double().mean() < 170


def test_sequential_sampling_takes_the_voxel_of_one_ray_that_is_nearest_to_another(backend):
    # Each slice's column and row sums. One ray of each view is wrong: column 2 of slice 0 and row 1 of slice 2.
    sums = torch.cat([torch.eye(4).repeat(1, 4), torch.eye(4).repeat_interleave(4, 1)])
    A, x0 = tt.MatrixOperator(torch.block_diag(*[sums] * 3), (3, 4, 4), (3, 2, 4), view_axis=1), torch.ones(3, 4, 4)
    b = A(x0)
    b[0, 0, 2] = b[2, 1, 1] = 5
    options = {"temperature": 1e9, "amplitude": 0.1, "evaluations": 1, "chains": 50, "backend": backend}
    chains = tt.metropolis(A, b, sampling="sequential", x0=x0, **options)
    assert (chains.images != 1).any(0).nonzero().tolist() == [[0, 1, 2], [2, 1, 2]]


def test_multigrid_refines_cubes_and_a_negotiation_keeps_their_mass(cone):
    (A, x, b), history = cone, tt.History(images=True)
    options = {"multigrid": 2, "evaluations": [200, 200, 200], "report_every": 100, "zero_tolerance": None}
    tt.metropolis(A, b[0], x0=x[0].mean(), mutation="negotiation", callbacks=[history], **options)
    for image, side in zip(history.images[::2], (4, 2, 1), strict=True):
        blocks = image[::side, ::side, ::side]
        assert torch.equal(image, torch.kron(blocks.contiguous(), torch.ones(side, side, side))[:3, :11, :13])
        assert len(blocks.unique()) > blocks[::2, ::2, ::2].numel()
        torch.testing.assert_close(image.sum(), x[0].sum())


@pytest.mark.parametrize("sample", [tt.gibbs, tt.anneal, tt.part])
def test_the_neighbourhoods_of_a_plane_stand_for_those_of_a_volume_but_not_the_reverse(sample, fan, cone):
    budget = {"iterations" if sample is tt.gibbs else "evaluations": 0}
    assert [sample(cone[0], cone[2], neighbours=n, **budget).settings["neighbours"] for n in (4, 8)] == [6, 26]
    with pytest.raises(ValueError, match="neighbours must be one of 6, 26"):
        sample(cone[0], cone[2], neighbours=18)
    with pytest.raises(ValueError, match="neighbours must be one of 4, 8"):
        sample(fan[0], fan[2], neighbours=26)


def test_four_axes_are_refused():
    with pytest.raises(ValueError, match="one to three axes"):
        tt.gibbs(tt.MatrixOperator(torch.eye(16), (2, 2, 2, 2)), torch.ones(16))
