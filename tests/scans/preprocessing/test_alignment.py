import math
from dataclasses import replace

import pytest
import torch

import torchtomo as tt
from torchtomo.geometry.detector import axis_of, central_row_of
from torchtomo.scans.preprocessing import survey
from torchtomo.simulation import Cylinder, Phantom, add_poisson_noise, ball, casting, harden


def cone(views, degrees, **changes):
    angles = torch.arange(views) * math.radians(degrees) / views
    return tt.ConeBeam(angles, 40, 48, 2.0, source_to_origin=120, source_to_detector=240, **changes)


def measured(beam, radius=18.0):
    return add_poisson_noise(harden(casting(radius, 0.05, pores=6).project(beam), 0.3), 1e4, seed=0)


def found(truth, b=None, **options):
    """Preprocess a scan that is told nothing of the axis and the roll, and that the angles rise."""
    told = replace(truth, angles=truth.angles.abs(), offset=0.0, roll=0.0)
    return tt.preprocess(tt.Scan(measured(truth) if b is None else b, told), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("views", "degrees", "axis", "roll", "radius"),
    [
        pytest.param(90, -360, 25.8, 2.0, 18.0, id="full turn"),
        pytest.param(60, -215, 21.2, -1.5, 18.0, id="short scan"),
        pytest.param(90, 360, 24.1, 1.0, 34.0, id="wider than the detector"),
        pytest.param(90, -360, 9.3, 0.0, 24.0, id="offset detector"),
    ],
)
def test_axis_roll_and_rotation(views, degrees, axis, roll, radius):
    truth = cone(views, degrees, offset=2 * (23.5 - axis), roll=math.radians(roll))
    beam = found(truth, measured(truth, radius), pad=False).beam
    assert axis_of(beam) == pytest.approx(axis, abs=0.1)
    assert math.degrees(beam.roll) == pytest.approx(roll, abs=0.35)  # an eighth of a pixel at the detector's edge
    assert torch.equal(beam.angles, truth.angles)


@pytest.mark.slow
def test_a_large_scan_is_judged_by_bands_of_merged_pixels(monkeypatch):
    monkeypatch.setattr(survey, "_MOST_READINGS", 1)
    monkeypatch.setattr(survey, "_FINE", 48)
    truth = replace(cone(90, -360, offset=-4.6, roll=0.02).resized(80, 96), bin_size=1.0, row_size=1.0)
    beam = found(truth).beam
    assert (beam.offset, beam.roll) == (pytest.approx(-4.6, abs=0.2), pytest.approx(0.02, abs=0.006))
    assert torch.equal(beam.angles, truth.angles)


@pytest.mark.slow
def test_a_reversed_rotation_is_told():
    assert "turned the other way, so that was taken" in " ".join(found(cone(60, -360)).warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("true", "stated"), [(360, 180), (180, 360), (360, 360), (180, 180)])
def test_a_wrong_span_is_seen_above_and_below_a_round_middle(true, stated):
    told = cone(12, stated)
    part = ball(7.0, 0.05) + ball(4.0, 0.05, centre=(9.0, 2.0, 10.0)) + ball(3.0, 0.05, centre=(-5.0, -10.0, -9.0))
    scan = tt.preprocess(tt.Scan(add_poisson_noise(part.project(cone(12, true)), 1e5), told), find_axis=False)
    assert scan.beam == told
    said = " ".join(scan.warnings)
    assert said == "" if true == stated else f"they cover {'a full' if true == 360 else 'half a'} turn" in said


@pytest.mark.slow
def test_a_true_geometry_and_what_was_given_stay():
    truth = cone(90, 360)
    assert found(truth).beam == truth
    told = replace(truth, offset=1.0, roll=0.01)
    assert tt.preprocess(tt.Scan(measured(truth), told)).beam == told
    assert tt.preprocess(tt.Scan(measured(truth), told), find_axis=True).beam.offset == pytest.approx(0, abs=0.2)
    assert found(cone(90, -360, offset=4.0), find_axis=False).beam == truth
    assert found(cone(90, -360), axis=23.5).beam.angles[1] < 0


def test_readings_that_show_nothing_are_left_alone_and_said_to():
    scan = found(cone(3, 180, offset=4.0))
    assert scan.beam.offset == 0
    assert all("do not show" in scan.assumed[name] for name in ("axis", "roll", "rotation"))
    with pytest.raises(ValueError, match="do not show the rotation axis"):
        found(cone(3, 180), find_axis=True)


@pytest.mark.slow
def test_a_dozen_views():
    truth = cone(12, -180, offset=-5.0, roll=math.radians(3))
    beam = found(truth).beam
    assert (axis_of(beam), math.degrees(beam.roll)) == (pytest.approx(26, abs=0.3), pytest.approx(3, abs=0.8))
    assert torch.equal(beam.angles, truth.angles)
    assert found(cone(6, 180)).beam == cone(6, 180)


@pytest.mark.parametrize(("views", "degrees"), [(12, 360), (40, 220)])
@pytest.mark.parametrize("part", [ball(17.0, 0.05), Phantom([Cylinder(0.05, (15.0, 15.0, 12.0))])], ids=["ball", "rod"])
def test_nothing_is_invented_for_a_round_part(part, views, degrees):
    truth = cone(views, degrees)
    scan = found(truth, add_poisson_noise(harden(part.project(truth), 0.3), 1e4, seed=1))
    assert (scan.beam, scan.warnings) == (truth, ())


@pytest.mark.slow
@pytest.mark.parametrize("views", [24, 25])
def test_the_axis_of_a_half_fan_from_few_views(views):
    truth = cone(views, 360, offset=28.0)
    assert axis_of(found(truth, measured(truth, 28.0)).beam) == pytest.approx(9.5, abs=0.3)


@pytest.mark.slow
def test_a_half_fan_that_is_stated_on_the_wrong_side_is_doubted():
    truth = cone(60, 360, offset=28.0)
    scan = tt.preprocess(tt.Scan(measured(truth, 28.0), replace(truth, offset=-28.0)), pad=False)
    assert scan.beam.offset == -28
    assert "the axis is bin 37.5, but the readings say bin 9." in scan.warnings[0]


def test_the_central_row_gives_the_volume_that_stating_it_would():
    truth = cone(20, 360, row_offset=20.0)
    b = measured(truth.raised(-10.0), 15.0)
    scan, stated = tt.preprocess(tt.Scan(b, replace(truth, row_offset=0.0))), tt.Scan(b, truth)
    assert central_row_of(scan.beam) == pytest.approx(29.5, abs=1.5)
    assert scan.default_grid().centre == pytest.approx(stated.default_grid().centre, abs=1.5)


@pytest.mark.parametrize("span", [0.98, 1.02])
def test_a_stage_that_turns_further_than_it_says(span):
    truth, told = cone(24, 360 * span), cone(24, 360)
    scan = tt.preprocess(tt.Scan(measured(truth), told))
    assert (scan.beam.angles - truth.angles).abs().max().rad2deg() < 1.5  # of 6.9
    assert "the stage turned" in scan.warnings[0]
    assert tt.preprocess(tt.Scan(measured(truth), told), align_views=False).beam == told


def test_a_last_view_that_repeats_the_first():
    truth = cone(9, 360 * 9 / 8)
    scan = tt.preprocess(tt.Scan(measured(truth), cone(9, 360)))
    assert torch.allclose(scan.beam.angles, truth.angles, atol=1e-4)
    assert "repeats the first" in scan.warnings[0]


def test_views_that_are_stored_on_their_side():
    truth = cone(12, 360)
    b = measured(truth)
    scan = tt.Scan(b.permute(2, 1, 0), truth.resized(48, 40))
    assert "on their side" in " ".join(tt.preprocess(scan).warnings)
    assert torch.equal(tt.preprocess(scan, check_geometry=True, find_axis=False).sinogram, b)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "axis", "within", "roll"), [("molar", 75.1, 0.05, 0.0), ("cylinder", 88.1, 0.1, 0.89)]
)
def test_measured_scans(data, name, axis, within, roll):
    given = tt.read_scan(data / "cone" / name, beam="cone")
    beam = found(given.beam, given.sinogram, pad=False).beam
    assert (axis_of(beam), math.degrees(beam.roll)) == (pytest.approx(axis, abs=within), pytest.approx(roll, abs=0.1))
    assert torch.equal(beam.angles, given.beam.angles)
