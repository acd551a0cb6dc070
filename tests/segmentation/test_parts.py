import math

import pytest
import torch

import torchtomo as tt
from torchtomo.pipeline.automatic import Calibration
from torchtomo.pipeline.grey import grey_image, grey_method
from torchtomo.segmentation.estimate.noise import noise_level
from torchtomo.segmentation.estimate.roundness import find_circle
from torchtomo.segmentation.model.scales import Scale
from torchtomo.segmentation.readings import WeightedReadings
from torchtomo.segmentation.vote.labels import tally
from torchtomo.simulation import Ellipse, Phantom, add_gaussian_noise, add_poisson_noise, disc


def weighed(b, beam):
    return WeightedReadings.of(tt.Projector(beam, tt.Grid((8, 8))), b)


def vote(x, levels):
    votes = tally(x[:, None], Calibration(levels), 2)
    return votes.labels[0], votes.uncertainty()[0]


def fan(degrees, bins=301):
    return tt.FanBeam(torch.deg2rad(degrees), bins, 1.5, source_to_origin=500, source_to_detector=750, offset=2.0)


@pytest.mark.parametrize("factor", [1, 2, 4])
def test_a_scale_projects_to_the_averaged_analytic_readings(factor):
    beam, phantom = fan(torch.arange(0, 60, 0.25)), disc(50.0, centre=(40, -20))
    scale = Scale(tt.Projector(beam, tt.Grid((240, 256))), factor)
    b, weights = scale.average(phantom.project(beam), torch.ones(beam.shape))
    coarse = phantom.image(scale.grid, oversample=factor)
    assert scale.A.beam.n_views < beam.n_views
    assert weights.sum() == beam.n_views * (301 - 301 % factor)
    assert (scale.A(coarse) - b).norm() < 0.015 * b.norm()


@pytest.mark.parametrize("sigma", [0.003, 0.05])
def test_white_noise_is_measured(sigma):
    beam = fan(torch.arange(12) * 15.0)
    b = add_gaussian_noise(disc(100.0, 0.01).project(beam), sigma=sigma)
    assert noise_level(weighed(b, beam)) == pytest.approx(sigma, rel=0.1)
    assert weighed(b, beam).weights.min() > 0.8


def test_dark_rays_count_for_less():
    beam = fan(torch.arange(60) * 3.0)
    clean = disc(100.0, 0.025).project(beam)
    b = add_poisson_noise(clean, 1e5)
    darkest, typical = clean.max(), clean[clean > 0.5].median()
    weight = weighed(b, beam).weights[0][clean > 0.999 * darkest].mean()
    assert weight == pytest.approx(math.exp(typical - darkest), rel=0.15)


@pytest.mark.parametrize("degrees", [torch.arange(61) / 2, torch.arange(6) * 30.0], ids=["arc", "six"])
def test_a_circle_is_found_and_other_outlines_are_not(degrees):
    def circle(phantom):
        b = add_poisson_noise(phantom.project(fan(degrees)), 1e5)
        return find_circle(fan(degrees), weighed(b, fan(degrees)))

    found = circle(disc(100.0, 0.01, centre=(5, -8)) + disc(30.0, -0.01))
    assert (found.x, found.y, found.radius) == pytest.approx((5, -8, 100), abs=0.7)
    assert circle(Phantom([Ellipse(0.01, (100, 70), (0, 0), 0.9)])) is None
    assert circle(disc(200.0, 0.01)) is None


def test_an_edge_between_two_materials_is_not_taken_for_a_third():
    x = torch.zeros(1, 12, 24)
    x[..., 6], x[..., 7:14], x[..., 14:] = 1.2, 2, 1
    labels, doubt = vote(x, [0, 1, 2])
    assert labels[5].tolist() == [0] * 6 + [2] * 8 + [1] * 10
    assert doubt[5, 6] > 0.1 > 1e-3 > doubt[5, 10]


def test_an_even_vote_is_a_toss_up():
    x = torch.stack([torch.zeros(9, 9), torch.ones(9, 9)])
    assert vote(x, [0, 1])[1].unique().tolist() == [0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"levels": [0]}, "2 to 255"), ({"curve": "ab"}, "curve must"), ({"largest": 0}, "positive")],
)
def test_a_bad_calibration_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Calibration(**{"levels": [0, 1], **options})


def test_fbp_is_for_dense_views_that_leave_no_wedge():
    arcs = {"fbp": [torch.arange(360.0), torch.arange(200.0)], "tv": [torch.arange(180) / 2, torch.arange(20) * 9.0]}
    for method, scans in arcs.items():
        assert [grey_method(fan(degrees), tt.Grid((256, 256))) for degrees in scans] == [method] * 2


@pytest.mark.parametrize("noise", [0.005, 0.08])
def test_the_error_of_the_grey_image_is_within_a_quarter_of_the_best_weights(noise):
    A = tt.Projector(tt.ParallelBeam(torch.arange(12) * torch.pi / 12, 64), tt.Grid((64, 64)))
    phantom = tt.simulation.shepp_logan(30.0)
    truth = torch.nn.functional.avg_pool2d(phantom.image(tt.Grid((256, 256), 0.25))[None], 4)[0]
    b = add_gaussian_noise(phantom.project(A.beam), relative=noise)
    image, settings = grey_image(A, b)
    others = tt.tv(A, b.expand(5, -1, -1), weight=settings["weight"] * 3.0 ** torch.arange(-2, 3))
    assert (image - truth).norm() < 1.25 * (others - truth).norm(dim=(1, 2)).min()


def test_align_moves_the_detector_of_any_beam():
    beam, grid = fan(torch.arange(5) * 30.0), tt.Grid((8, 8))
    vectors = tt.from_astra(*tt.to_astra(beam, grid))[0]
    assert isinstance(vectors, tt.VectorBeam)
    for form in (beam, vectors):
        moved = Calibration([0, 1], shift=2).align(tt.Projector(form, grid)).beam
        torch.testing.assert_close(moved.lines()[:, :-2], form.lines()[:, 2:])


def test_a_circle_that_nearly_fills_the_detector_keeps_its_radius():
    beam = tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 66)
    b = add_poisson_noise(disc(28.0, 0.05).project(beam), 1e4)
    assert find_circle(beam, weighed(b, beam)).radius == pytest.approx(28, abs=0.7)
