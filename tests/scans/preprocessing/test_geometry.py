"""A geometry that is not as stated: rival readings, a tilted axis, and errors of single views."""

import math
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from scipy import ndimage

import torchtomo as tt
from torchtomo.alignment.parameters import unseen_errors
from torchtomo.geometry.pencils import moved_views
from torchtomo.simulation import Ellipse, Ellipsoid, Phantom, add_poisson_noise, harden

PLATE = Phantom(
    [
        Ellipse(0.03, (34.0, 25.0), (3.0, -2.0), 0.6),
        Ellipse(-0.03, (8.0, 4.0), (-12.0, -9.0), 1.0),
        Ellipse(-0.03, (5.0, 6.0), (16.0, 9.0)),
    ]
)


def turn(views, degrees=180):
    return torch.arange(views, dtype=torch.float64) * math.radians(degrees) / views


def fan(angles, **options):
    return tt.FanBeam(angles, 96, 2.0, source_to_origin=200, source_to_detector=400, **options)


def measure(beam, phantom=PLATE):
    return add_poisson_noise(harden(phantom.project(beam), 0.2), 1e5).float()


def errors(angles, kind, size, seed=0):
    values, unseen = np.random.default_rng(seed).normal(size=len(angles)), unseen_errors(angles.numpy(), kind)
    values -= unseen @ np.linalg.lstsq(unseen, values)[0]
    return torch.from_numpy(values * size / values.std())


def names(scan):
    return [step["step"] for step in scan.steps]


@pytest.mark.parametrize("seed", range(8))
def test_clean_scans_of_any_object_stay_as_they_are(seed):
    rng = np.random.default_rng(seed)
    angles = turn(rng.choice([5, 8, 20, 60]), rng.choice([40, 180, 360])) + rng.uniform(0, 6)
    beam = [tt.ParallelBeam(angles, 96), fan(angles), fan(angles, detector="arc")][seed % 3]
    b = measure(beam, tt.simulation.disc_with_holes(rng.uniform(15, 38), 0.04, seed=seed) + PLATE)
    scan = tt.preprocess(tt.Scan(b, beam))
    assert (scan.steps, scan.warnings) == ((), ())
    assert torch.equal(scan.sinogram, b)


@pytest.mark.parametrize(
    ("true", "stated", "words"),
    [
        (fan(-turn(8)), fan(turn(8)), "the other way.*--rotation"),
        (tt.ParallelBeam(turn(45, 360), 96), tt.ParallelBeam(turn(45), 96), "a full turn.*--angles"),
        (fan(turn(30)), fan(turn(30, 360)), "half a turn.*--angles"),
        (fan(-turn(31, 360)), fan(turn(31)), "a full turn.* and the object turned the other way"),
        (tt.ParallelBeam(turn(20), 96), fan(turn(20)), "are parallel.*--beam"),
        (fan(turn(20)), tt.ParallelBeam(turn(20), 96), "a fan.*--source-to-origin"),
    ],
)
def test_a_stated_geometry_is_kept_and_every_method_says_that_it_is_wrong(true, stated, words):
    with pytest.warns(UserWarning, match=words):
        result = tt.reconstruct(tt.Scan(measure(true), stated), method="sirt", iterations=2)
    assert result.verdict == "failed"
    assert any("kept as stated" in reason for reason in result.reasons)
    assert result.report["beam"]["degrees"] == pytest.approx(stated.angles.rad2deg().tolist())


def test_a_rival_is_taken_on_request_and_not_sought_if_that_is_switched_off():
    scan = tt.Scan(measure(fan(-turn(12))), fan(turn(12)))
    assert tt.preprocess(scan, check_geometry=True).beam == fan(-turn(12))
    assert tt.preprocess(scan, check_geometry=False).warnings == ()
    with pytest.raises(ValueError, match="check_geometry is 'yes'"):
        tt.preprocess(scan, check_geometry="yes")


@pytest.mark.parametrize("angles", [turn(60, 360), torch.linspace(0, math.tau, 61, dtype=torch.float64)])
def test_a_full_turn_in_a_file_without_angles_is_taken_for_one(tmp_path, angles):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = 5e4 * measure(tt.ParallelBeam(angles, 96, offset=3.0)).neg().exp()[:, None].numpy()
        file["exchange/data_white"] = np.full((1, 1, 96), 5e4)
    scan = tt.preprocess(tt.read_scan(tmp_path / "scan.h5"))
    assert scan.beam.angles.tolist() == pytest.approx(angles.tolist())
    assert scan.beam.offset == pytest.approx(3, abs=0.1)
    assert "so that was taken" in scan.warnings[0]
    assert tt.preprocess(tt.read_scan(tmp_path / "scan.h5", angles="0:180")).beam.angles.max() < math.pi


def test_a_fan_in_a_file_that_does_not_say_is_found_with_its_sense_and_distance(tmp_path):
    np.save(tmp_path / "scan.npy", measure(fan(-turn(40, 360))).numpy())
    beam = tt.preprocess(tt.read_scan(tmp_path / "scan.npy", angles="0:360", kind="line-integrals")).beam
    assert beam.source_to_detector == pytest.approx(200, rel=0.15)
    assert beam.angles[1] < 0


@pytest.mark.parametrize("beam", [tt.ParallelBeam(turn(8), 96), fan(turn(12)), tt.ParallelBeam(turn(200), 96)])
def test_jittered_views_are_moved_back(beam):
    shifts = errors(beam.angles, "shifts", 1.5)
    jittered = tt.Scan(measure(moved_views(beam, shifts, 0 * shifts)), beam)
    scan = tt.preprocess(jittered)
    assert scan.steps[-1]["bins"] == pytest.approx(1.5, abs=0.05)
    assert (scan.sinogram - measure(scan.beam)).square().mean().sqrt() < 0.02
    assert (jittered.sinogram - measure(beam)).square().mean().sqrt() > 0.06
    for option in "align_views", "find_axis":
        assert torch.equal(tt.preprocess(jittered, **{option: False}).sinogram, jittered.sinogram)


def test_wrong_angles_are_mended_in_the_beam():
    beam, phantom = tt.ParallelBeam(turn(40), 96), PLATE + tt.simulation.disc(4.0, 0.2, centre=(-25.0, 25.0))
    true = beam.angles + errors(beam.angles, "angles", math.radians(1))
    scan = tt.preprocess(tt.Scan(measure(replace(beam, angles=true), phantom), beam))
    assert (scan.beam.angles - true).std().rad2deg() < 0.4


def test_flicker_is_found_where_the_object_leaves_hardly_any_air():
    beam = tt.ParallelBeam(turn(12), 96)
    b, levels = measure(beam, tt.simulation.disc_with_holes(45.5, 0.01)), errors(beam.angles, "levels", 0.03)
    scan = tt.preprocess(tt.Scan(b + levels[:, None].float(), beam))
    assert (scan.sinogram - b).square().mean().sqrt() < 0.15 * levels.std()


def test_the_axis_of_a_few_views_of_metal_in_plastic():
    beam, pins = fan(turn(8), offset=5.0), tt.simulation.disc(3.0, centre=(-8.0, 12.0))
    paths = torch.stack([PLATE.project(beam), pins.project(beam)])
    b = add_poisson_noise(tt.simulation.polychromatic(paths, [[0.5, 0.35], [1.2, 0.3]], [1, 1]), 1e5)
    assert tt.preprocess(tt.Scan(b, fan(turn(8)))).beam.offset == pytest.approx(5, abs=0.4)


@pytest.mark.parametrize("views", [12, 16, 20])
def test_pins_that_mirror_each_other_by_chance_do_not_move_the_axis(views):
    beam, disc = tt.ParallelBeam(turn(views), 96), tt.simulation.disc
    pins = disc(4.0, centre=(-20.0, 2.0)) + disc(4.0, centre=(15.0, 12.0)) + disc(4.0, centre=(18.0, -9.0))
    paths = torch.stack([PLATE.project(beam), pins.project(beam)])
    b = add_poisson_noise(tt.simulation.polychromatic(paths, [[0.4, 0.3], [1.2, 0.2]], [1, 1]), 1e5)
    assert tt.preprocess(tt.Scan(b, beam)).beam == beam


def porous_ball(radius):
    rng = np.random.default_rng(3)
    pores = [Ellipsoid(-0.02, (4.0,) * 3, tuple(rng.uniform(-0.5, 0.5, 3) * radius)) for _ in range(12)]
    return Phantom([Ellipsoid(0.02, (radius,) * 3), *pores])


def stack_of(phantom, angles, rows, tilt=0.0):
    """Parallel views, on a detector that is turned in its plane."""
    cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
    rays, right, down = (torch.stack(v, 1) for v in ([sin, -cos, zero], [cos, sin, zero], [zero, zero, zero - 1]))
    steps = right * math.cos(tilt) - down * math.sin(tilt), down * math.cos(tilt) + right * math.sin(tilt)
    return phantom.project(tt.VectorBeam3D(torch.cat([rays, 0 * rays, *steps], 1), rows, 64, "parallel")).float()


@pytest.mark.parametrize(("views", "degrees"), [(8, 2.5), (40, -4.0)])
def test_a_tilted_axis_is_set_upright_though_a_ball_looks_the_same(views, degrees):
    ball, beam = porous_ball(26.0), tt.ParallelBeam(turn(views), 64)
    tilted, upright = (stack_of(ball, beam.angles, 40, math.radians(tilt)) for tilt in (degrees, 0))
    scan = tt.preprocess(tt.Scan(add_poisson_noise(tilted, 1e6), beam))
    assert names(scan) == ["tilt"]
    assert abs(scan.steps[0]["degrees"]) == pytest.approx(abs(degrees), abs=0.4)
    left, before = (ndimage.gaussian_filter(b - upright, (1, 0, 1))[3:-3] for b in (scan.sinogram, tilted))
    assert np.linalg.norm(left) < 0.3 * np.linalg.norm(before)  # blurred, since the ball's rim is aliased
    assert torch.allclose(scan.load(7, 11).sinogram, scan.sinogram[7:11], atol=1e-4)
    assert names(tt.preprocess(tt.Scan(add_poisson_noise(upright, 1e6), beam))) == []


@pytest.mark.parametrize("is_cone", [False, True])
def test_radiographs_that_jitter_in_both_directions(is_cone):
    angles = turn(30, 360)
    cone = tt.ConeBeam(angles, 56, 64, 2.0, source_to_origin=300, source_to_detector=600)
    b = (porous_ball(22.0).project(cone) if is_cone else stack_of(porous_ball(22.0), angles, 56)).float()
    moves = torch.stack([errors(angles, "shifts", 1.2, seed) for seed in (0, 1)], 1)
    views = [ndimage.shift(view, move, mode="nearest") for view, move in zip(b.unbind(1), moves.tolist(), strict=True)]
    shaken = torch.from_numpy(np.stack(views, 1))
    scan = tt.preprocess(tt.Scan(shaken, cone if is_cone else tt.ParallelBeam(angles, 64)))
    assert (scan.sinogram - b).norm() < 0.3 * (shaken - b).norm()


def test_a_cone_whose_full_turn_was_called_a_half_says_so():
    cone = tt.ConeBeam(turn(24, 360), 16, 64, 2.0, source_to_origin=300, source_to_detector=600)
    part = Phantom([Ellipsoid(0.03, (22.0, 12.0, 20.0), (3.0, 5.0, 0.0))])
    scan = tt.preprocess(tt.Scan(part.project(cone), replace(cone, angles=turn(24))), find_axis=False)
    assert "a full turn" in scan.warnings[0]
