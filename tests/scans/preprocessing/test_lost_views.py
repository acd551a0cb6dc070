import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo import simulation
from torchtomo.scans import flat_correct, minus_log
from torchtomo.simulation import Ellipse, Phantom, add_poisson_noise, disc

pytestmark = pytest.mark.filterwarnings("ignore:.*unusable")

PART = Phantom([Ellipse(0.02, (36.0, 20.0), (4.0, -3.0), 0.5)]) + disc(6.0, -0.02, centre=(12.0, 3.0))
ROD = disc(200.0, 0.004) + disc(8.0, 0.04, centre=(12.0, 3.0))


def beam_of(views, degrees=180, start=0):
    return tt.ParallelBeam((start + torch.arange(views) * degrees / views).deg2rad(), 96)


def measure(phantom, beam, share, darks=True):
    """A camera that reads 100 ± 3 in the dark, with a `share` of the beam for each reading."""
    random = np.random.default_rng(0)
    counts = random.poisson(20_000 * share * np.exp(-phantom.project(beam).numpy())) + random.normal(100, 3, beam.shape)
    fields = torch.full((1, 96), 20_100.0), torch.full((1, 96), 100.0 * darks)
    return tt.Scan(minus_log(flat_correct(torch.tensor(counts.round()).float(), *fields)), beam)


def left_out(scan):
    return [view for step in scan.steps if step["step"] == "lost views" for view in step["left_out"]]


@pytest.mark.parametrize("phantom", [PART, ROD], ids=["in air", "interior"])
@pytest.mark.parametrize(("views", "lost"), [(6, [2]), (12, [0, 7, 8]), (90, [0, 40, 41, 89]), (90, range(30, 60))])
@pytest.mark.parametrize(("rest", "darks"), [(0, True), (0, False), (0.02, True)])
def test_views_without_a_beam_are_left_out_and_listed(phantom, views, lost, rest, darks):
    beam, share = beam_of(views), np.ones((views, 1))
    share[lost] = rest
    scan = tt.preprocess(measure(phantom, beam, share, darks))
    assert left_out(scan) == list(lost)
    assert torch.equal(scan.beam.angles, beam.angles[share[:, 0] == 1])
    assert f"{len(lost)} of {views} views left out" in scan.warnings[0]


def test_a_beam_that_is_lost_for_most_of_the_scan():
    scan = tt.preprocess(measure(PART, beam_of(90), np.arange(90)[:, None] < 30, darks=False))
    assert left_out(scan) == list(range(30, 90))
    assert "views 30 to 89" in scan.warnings[0]


@pytest.mark.parametrize(("views", "blocked"), [(8, [5]), (90, range(20, 35))])
@pytest.mark.parametrize("rest", [0, 0.05])
def test_something_that_blocks_a_part_of_some_views(views, blocked, rest):
    share = np.ones((views, 96))
    share[blocked, :35] = rest
    assert left_out(tt.preprocess(measure(PART, beam_of(views), share))) == list(blocked)


def test_a_pillar_that_passes_through_the_beam():
    beam, pillar = beam_of(180), disc(60.0, 0.06, centre=(400.0, 0.0))
    shadow = pillar.project(beam).mean(1)
    lost = left_out(tt.preprocess(measure(PART + pillar, beam, 1)))
    assert set(np.flatnonzero(shadow > 0.05)) <= set(lost) <= set(np.flatnonzero(shadow > 0))


@pytest.mark.parametrize("views", [8, 90])
def test_a_flat_among_the_projections(views):
    b = PART.project(beam_of(views))
    b[3] = 0
    assert left_out(tt.preprocess(tt.Scan(add_poisson_noise(b, 1e4), beam_of(views)))) == [3]


@pytest.mark.parametrize(("views", "dim"), [(8, [2, 3]), (90, range(10, 40))])
def test_dim_views_are_corrected_and_kept(views, dim):
    share = np.ones((views, 1))
    share[dim] = 0.4
    scan = tt.preprocess(measure(PART, beam_of(views), share))
    assert scan.steps[0]["views"] == list(dim)
    assert (scan.sinogram - PART.project(scan.beam)).mean(1).abs().max() < 0.025


HARD = {
    "long plate": Phantom([Ellipse(0.05, (200.0, 5.0))]),
    "foil": Phantom([Ellipse(0.3, (45.0, 0.8))]),
    "outside bead": disc(20.0, 0.02) + disc(5.0, 0.3, centre=(70.0, 0.0)),
    "wires": disc(0.7, 1.0, centre=(20.0, 0.0)) + disc(0.7, 1.0, centre=(-10.0, 25.0)),
    "small and far out": disc(6.0, 0.2, centre=(55.0, 0.0)),
    "wide foam": simulation.foam(120.0, 0.01),
}


@pytest.mark.parametrize("phantom", HARD)
@pytest.mark.parametrize("views", [4, 5, 8, 20, 90])
def test_views_that_only_differ_a_lot_are_kept(phantom, views):
    parallel = beam_of(views)
    fan = tt.FanBeam(2 * parallel.angles, 96, 2.0, source_to_origin=220, source_to_detector=440)
    for beam in parallel, fan, beam_of(views, 150, -75):
        exact = HARD[phantom].project(beam)
        for b in exact, add_poisson_noise(simulation.harden(exact, 0.3), 2000):
            scan = tt.preprocess(tt.Scan(b, beam), open_beam=False, find_axis=False, outliers=False, rings=False)
            assert {step["step"] for step in scan.steps} <= {"padding"}
