import json
import pickle

import pytest
import torch

import torchtomo as tt
from torchtomo import simulation
from torchtomo.scans import flat_correct, minus_log, pad_edges, remove_rings
from torchtomo.simulation import add_poisson_noise, disc


def parallel(views, turns=0.5, bins=256, offset=0.0):
    return tt.ParallelBeam(torch.arange(views) * 2 * torch.pi * turns / views, bins, offset=offset)


def names(scan):
    return [step["step"] for step in scan.steps]


BEAM = parallel(180)
OBJECT = disc(80.0, 0.01, centre=(12.0, -9.0)) + disc(20.0, 0.02, centre=(-20.0, 30.0))
CLEAN = add_poisson_noise(OBJECT.project(BEAM), 1e5)

PHANTOMS = {
    "centred disc": disc(60.0, 0.02),
    "Shepp-Logan": simulation.shepp_logan(70.0, 0.1),
    "shells": simulation.shells(60.0),
    "foam": simulation.foam(62.0, 0.03),
    "thin tube": disc(60.0, 0.1) + disc(58.5, -0.1),
    "wires": disc(55.0, 0.003) + disc(0.6, 0.5, centre=(20.0, 10.0)) + disc(0.6, 0.5),
    "nothing": disc(1.0, 0.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("phantom", PHANTOMS)
@pytest.mark.parametrize(("views", "turns"), [(1, 0.5), (4, 0.5), (8, 0.5), (30, 0.1), (90, 0.5), (120, 1)])
def test_clean_scans_are_left_alone(phantom, views, turns):
    beam = parallel(views, turns, 160)
    for each in beam, tt.FanBeam(beam.angles, 160, 2.0, source_to_origin=300, source_to_detector=600):
        exact = PHANTOMS[phantom].project(each)
        for b in exact, add_poisson_noise(exact, 500), add_poisson_noise(simulation.harden(exact, 0.3), 1e5):
            scan = tt.preprocess(tt.Scan(b, each))
            assert (scan.steps, scan.warnings, scan.beam) == ((), (), each)
            assert torch.equal(scan.sinogram, b)


@pytest.mark.parametrize("views", [6, 90])
def test_an_image_projected_pixel_by_pixel_is_left_alone(views):
    beam = parallel(views, bins=92)
    b = tt.MatrixOperator(tt.Projector(beam, tt.Grid((64, 64)), backend="torch").to_sparse(), (64, 64), beam.shape)
    assert names(tt.preprocess(tt.Scan(b(simulation.blobs((64, 64))), beam))) == []


@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_air_is_brought_to_zero(drift):
    scan = tt.preprocess(
        tt.Scan(CLEAN + torch.linspace(0.38, 0.42, 256) + drift * torch.arange(180.0).sin()[:, None], BEAM)
    )
    assert names(scan) == ["open beam"]
    assert (scan.sinogram - CLEAN).abs().max() < 0.005


def test_dead_and_hot_pixels_are_masked_and_filled_in():
    bad = torch.zeros(180, 256, dtype=torch.bool)
    b = CLEAN.clone()
    for place, value in {(..., 100): 6, (..., 170): 0, (..., 171): 0, (50, 140): 0.5, (7, 20): -2}.items():
        b[place], bad[place] = value, True
    b[40:70, 90], bad[:, 90] = 4, True
    scan = tt.preprocess(tt.Scan(b, BEAM))
    assert names(scan) == ["dead and hot pixels"]
    assert torch.equal(scan.ignore, bad)
    assert (scan.sinogram - CLEAN).abs().max() < 0.15


def test_an_object_that_reaches_the_last_bin_has_no_dead_pixels():
    beam = parallel(60, bins=48)
    b = tt.Projector(beam, beam.default_grid())(simulation.blobs((40, 48, 48), levels=[0, 0.02]))
    scan = tt.preprocess(tt.Scan(b, beam))
    assert names(scan) == []
    assert torch.equal(scan.sinogram, b)


def test_a_slope_at_the_end_of_the_detector_is_no_ring():
    beam = tt.FanBeam(parallel(90, 1).angles, 32, 2.0, source_to_origin=30, source_to_detector=60)
    assert names(tt.preprocess(tt.Scan(disc(18.0, 0.02).project(beam), beam))) == ["padding"]


@pytest.mark.parametrize("radius", [80.0, 140.0], ids=["in air", "on a slope"])
@pytest.mark.parametrize(("end", "reading"), [(0, 5.0), (255, -0.5)])
def test_a_dead_or_hot_last_bin_is_found(radius, end, reading):
    b = add_poisson_noise(disc(radius, 0.01, centre=(3.0, 2.0)).project(BEAM), 1e5)
    b[:, end] = reading
    assert tt.scans.find_outliers(b).all(0).nonzero().tolist() == [[end]]


def test_a_dead_pixel_outside_the_sampled_slices_is_found():
    b = CLEAN.repeat(20, 1, 1)
    b[0, :, 100] = 6
    scan = tt.preprocess(tt.Scan(b, BEAM))
    assert scan.ignore.any(1).nonzero().tolist() == [[0, 100]]
    assert torch.equal(scan.sinogram[1:], b[1:])


def test_values_filled_in_under_a_large_mask_are_not_judged():
    ignore = torch.zeros(180, 256, dtype=torch.bool)
    ignore[:90, :100] = True
    assert names(tt.preprocess(tt.Scan(CLEAN, BEAM, ignore=ignore))) == []


def test_rings_are_at_least_halved_whatever_the_order_of_the_views():
    generator = torch.Generator().manual_seed(0)
    stripes, order = 0.01 * torch.randn(256, generator=generator), torch.randperm(180, generator=generator)
    scan = tt.preprocess(tt.Scan((CLEAN + stripes)[order], BEAM[order]))
    assert names(scan) == ["rings"]
    A = tt.Projector(scan.beam, scan.default_grid())
    assert tt.fbp(A, scan.sinogram - CLEAN[order]).norm() < 0.5 * tt.fbp(A, stripes.expand(180, -1)).norm()


def test_removing_rings_keeps_a_tube_on_the_axis():
    b = add_poisson_noise((disc(90.0, 0.05) + disc(85.0, -0.05)).project(BEAM), 1e5)
    assert (remove_rings(b) - b).abs().max() < 0.005


def test_padding_takes_the_bright_rim_from_a_wide_object():
    wide = tt.Scan(disc(170.0, 0.01, centre=(5.0, 0.0)).project(BEAM), BEAM)
    scan = tt.preprocess(wide)
    assert (names(scan), scan.default_grid()) == (["padding"], wide.default_grid())
    assert torch.equal(scan.sinogram[:, ~scan.padding], wide.sinogram)
    inside = disc(120.0).image(wide.default_grid()) > 0
    before, after = (tt.fbp(tt.Projector(s.beam, s.default_grid()), s.sinogram)[inside] - 0.01 for s in (wide, scan))
    assert after.abs().max() < 0.001 < before.abs().max() / 5


def test_a_wide_object_in_few_views_gets_a_warning():
    scan = tt.preprocess(tt.Scan(disc(170.0, 0.01).project(parallel(8)), parallel(8)))
    assert names(scan) == []
    assert "wider than the detector" in scan.warnings[0]


def test_a_full_turn_with_the_axis_to_one_side_is_not_padded_there():
    b = (disc(170.0, 0.01) + OBJECT).project(parallel(240, 1, offset=100.0))
    scan = tt.preprocess(tt.Scan(b, parallel(240, 1)))
    assert names(scan) == ["axis"]
    assert scan.beam.offset == pytest.approx(100, abs=0.5)
    assert scan.default_grid().shape[0] >= 456


@pytest.fixture(scope="module")
def faulty():
    b = add_poisson_noise(torch.linspace(0.5, 1, 6)[:, None, None] * OBJECT.project(parallel(180, offset=7.3)), 1e5)
    b += 0.3 + 0.01 * torch.randn(6, 1, 256, generator=torch.Generator().manual_seed(0))
    b[..., 100] = 6
    return tt.Scan(b.double(), BEAM)


def test_all_faults_at_once_by_any_chunks(faulty):
    scan = pickle.loads(pickle.dumps(tt.preprocess(faulty)))
    assert names(scan) == ["open beam", "axis", "dead and hot pixels", "rings"]
    assert json.loads(json.dumps(scan.steps))[1]["bin"] == pytest.approx(127.5 - 7.3, abs=0.5)
    assert scan.sinogram.dtype == torch.float64
    torch.testing.assert_close(torch.cat([scan.load(0, 1).sinogram, scan.load(1).sinogram]), scan.sinogram)


def test_dropped_views_play_no_part_in_the_corrections(faulty):
    kept = torch.arange(0, 180, 30)
    few, only = tt.preprocess(faulty, views=6), tt.preprocess(tt.Scan(faulty.sinogram[:, kept], BEAM[kept]))
    assert (few.beam, few.steps[1:]) == (only.beam, only.steps)
    assert torch.equal(few.sinogram, only.sinogram)


def test_a_decision_stands(faulty):
    scan = tt.preprocess(faulty, rings=False, find_axis=False)
    assert names(tt.preprocess(scan)) == names(scan) == ["open beam", "dead and hot pixels"]
    assert names(tt.preprocess(scan, rings=True, open_beam=True)) == [*names(scan), "rings"]


def test_an_offset_that_was_given_stays_unless_the_axis_is_asked_for():
    scan = tt.Scan(CLEAN, parallel(180, offset=3.0))
    assert tt.preprocess(scan).beam.offset == 3
    assert tt.preprocess(scan, find_axis=True).beam.offset == pytest.approx(0, abs=0.5)


def test_gradients_flow_through_the_tensor_functions():
    counts = (50 + 40 * torch.rand(12, 16, generator=torch.Generator().manual_seed(0))).double().requires_grad_()
    flats = torch.full((2, 16), 100.0)
    assert torch.autograd.gradcheck(
        lambda counts: pad_edges(remove_rings(minus_log(flat_correct(counts, flats))), 2, 3), counts, fast_mode=True
    )
