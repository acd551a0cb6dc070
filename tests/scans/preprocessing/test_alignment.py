import math
from dataclasses import replace

import pytest
import torch

import torchtomo as tt
from torchtomo.scans.detector import axis_of
from torchtomo.scans.preprocessing.alignment import search
from torchtomo.simulation import add_poisson_noise, casting, harden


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
    monkeypatch.setattr(search, "_MOST_READINGS", 1)
    monkeypatch.setattr(search, "_MOST_BINS", 48)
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
    ball, told = tt.simulation.ball, cone(12, stated)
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


@pytest.mark.slow
def test_a_central_row_that_is_counted_from_the_other_end():
    truth = cone(8, 180, row_offset=14.0)
    scan = tt.Scan(measured(truth), replace(truth, row_offset=-14.0))._with(_unaligned=frozenset({"central_row"}))
    assert tt.preprocess(scan).beam.row_offset == 14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "axis", "within", "roll"), [("molar", 75.1, 0.05, 0.0), ("cylinder", 88.1, 0.1, 0.89)]
)
def test_measured_scans(data, name, axis, within, roll):
    given = tt.read_scan(data / "cone" / name, beam="cone")
    beam = found(given.beam, given.sinogram, pad=False).beam
    assert (axis_of(beam), math.degrees(beam.roll)) == (pytest.approx(axis, abs=within), pytest.approx(roll, abs=0.1))
    assert torch.equal(beam.angles, given.beam.angles)
