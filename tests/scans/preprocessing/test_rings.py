"""Each kind of stripe, by what it leaves in the filtered back-projection."""

import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import add_poisson_noise, disc

BEAM = tt.ParallelBeam(torch.arange(200) * torch.pi / 200, 160)
EXACT = (disc(55.0, 0.015, centre=(8.0, -5.0)) + disc(12.0, -0.015, centre=(-15.0, 20.0))).project(BEAM)
CLEAN = add_poisson_noise(EXACT, 1e5)
KINDS = {
    "narrow": lambda b: b[:, 61].add_(0.06),
    "wide": lambda b: b[:, 50:59].add_(0.1),
    "partial": lambda b: b[40:110, 100:103].sub_(0.12),
    "nonlinear": lambda b: b[:, 66:68].mul_(1.12),
    "dead": lambda b: b[:, 104:108].fill_(0.3),
}


def error(b):
    return float(tt.fbp(tt.Projector(BEAM, BEAM.default_grid()), torch.as_tensor(b) - EXACT).norm())


@pytest.mark.parametrize("kind", KINDS)
def test_a_stripe_goes_at_least_as_well_as_with_algotom(kind):
    KINDS[kind](b := CLEAN.clone())
    ours = error(tt.preprocess(tt.Scan(b, BEAM)).sinogram)
    assert ours - error(CLEAN) < 0.15 * (error(b) - error(CLEAN))
    remove_all_stripe = pytest.importorskip("algotom.prep.removal").remove_all_stripe
    assert ours <= error(-np.log(remove_all_stripe(np.exp(-b.numpy()), la_size=21, sm_size=5)))


def test_a_tube_on_the_axis_survives_the_removal_of_a_stripe():
    tube = add_poisson_noise((disc(40.0, 0.08) + disc(37.0, -0.08)).project(BEAM), 1e5)
    striped = tube.clone()
    striped[:, 95:101] += 0.15
    assert (tt.preprocess(tt.Scan(striped, BEAM)).sinogram - tube).mean(0).abs().max() < 0.02


@pytest.mark.parametrize("wall", [1.5, 3.0, 6.0])
def test_the_wall_of_a_leaning_tube_is_no_fault_of_the_detector(wall):
    tube = disc(30.0, 0.1) + disc(30.0 - wall, -0.1)
    rows = [tube.project(tt.ParallelBeam(BEAM.angles[::2], 96, offset=0.3 * row - 3)) for row in range(20)]
    b = add_poisson_noise(torch.stack(rows), 1e5)
    scan = tt.Scan(b, tt.ParallelBeam(BEAM.angles[::2], 96))
    assert torch.equal(tt.preprocess(scan, align_views=False).sinogram, b)
    assert (tt.scans.remove_rings(b) - b).abs().max() < 0.05 * b.max()


@pytest.mark.parametrize("bins", [np.r_[76:84], np.r_[50:56, 104:110]], ids=["over the axis", "in a mirrored pair"])
@pytest.mark.parametrize("is_stuck", [False, True])
def test_stripes_that_are_symmetric_by_chance_are_no_tube(bins, is_stuck):
    b = CLEAN.clone()
    b[:, bins] = 0.3 if is_stuck else b[:, bins] + 0.15
    assert (tt.preprocess(tt.Scan(b, BEAM), find_axis=False).sinogram - CLEAN).mean(0).abs().max() < 0.02
