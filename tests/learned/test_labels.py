import pytest
import torch
from torch.nn.functional import avg_pool2d

import torchtomo as tt
from torchtomo.learned import label_energies


def test_the_chains_of_gibbs_make_fewer_mistakes_on_a_short_arc_with_the_energies():
    A = tt.Projector(tt.ParallelBeam(torch.linspace(0, 60, 12).deg2rad(), 100), tt.Grid((96, 96)))
    phantom = tt.simulation.disc_with_holes(44.0, holes=6, seed=2)
    b, truth = tt.simulation.add_gaussian_noise(phantom.project(A.beam), sigma=0.3), phantom.image(A.grid)
    energies = label_energies(A, b, noise=0.3, support=tt.simulation.disc(45.0).image(A.grid) > 0)
    wrong = [
        (tt.gibbs(A, b, noise=(4.0, 0.7), label_energies=one, iterations=100).images != truth).sum()
        for one in (None, energies)
    ]
    assert wrong[1] < wrong[0] / 2


def test_the_readings_overrule_a_network_that_is_wrong(scanner):
    A = scanner(16, 16)
    truth = tt.simulation.disc(5.0).image(A.grid)
    energies = label_energies(A, A(truth), prior=lambda features: features[:, :1] * 0 - 1000, iterations=1)
    assert not energies.argmin(0).any()
    assert torch.equal(tt.gibbs(A, A(truth), noise=(3.0, 0.1), label_energies=energies).best, truth)


@pytest.mark.parametrize("start", [10, 55, 100, 145])
def test_an_arc_in_any_direction_gives_the_object_the_right_way_round(start):
    beam = tt.ParallelBeam((start + torch.linspace(-40, 40, 20)).deg2rad(), 72)
    phantom = tt.simulation.disc(28.0) + tt.simulation.disc(9.0, -1.0, centre=(14.0, 6.0))
    A = tt.Projector(beam, tt.Grid((64, 72)))
    labels = label_energies(A, phantom.project(beam), iterations=8).argmin(0)
    assert tt.metrics.mcc(labels, phantom.image(A.grid)) > 0.93


def test_three_materials_in_other_units_with_ignored_rays(scanner):
    A, levels = scanner(64, 12, pixel_size=0.1), [0.1, 0.5, 1.2]
    fine = tt.simulation.blobs((128, 128), levels, scale=0.1, seed=1)
    b = tt.Projector(A.beam, tt.Grid((128, 128), 0.05))(fine).repeat(2, 1, 1)
    b[1, 3, 20:30] = torch.nan
    energies = label_energies(A, b, levels=levels, ignore=b.isnan())
    torch.testing.assert_close((-energies).exp().sum(1), torch.ones(2, 64, 64))
    error = torch.tensor(levels)[energies.argmin(1)] - avg_pool2d(fine[None], 2)
    assert (error.abs() > 0.36).float().mean((1, 2)).max() < 0.02


def test_a_simple_function_of_the_estimate_is_a_prior(scanner):
    A = scanner(32, 8)
    truth, support = tt.simulation.disc(9.0, centre=(3.0, 1.0)).image(A.grid), tt.simulation.disc(15.0).image(A.grid)
    energies = label_energies(A, A(truth), prior=lambda features: 10 * (features[:, :1] - 0.5), support=support > 0)
    assert torch.equal(energies.argmin(0).float(), truth)


def test_bad_input_is_named(scanner):
    with pytest.raises(ValueError, match="ascending"):
        label_energies(scanner(), torch.ones(6, 18), levels=[1, 0])
    with pytest.raises(TypeError, match="Projector"):
        label_energies(tt.MatrixOperator(torch.eye(4), (2, 2), (2, 2)), torch.ones(2, 2))
