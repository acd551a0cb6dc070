"""A result says where the part is cut, and which lines and voxels the scan never measured."""

import math

import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import Box, Cylinder, Ellipse, Phantom, add_poisson_noise, ball, disc

pytestmark = [pytest.mark.usefixtures("no_drawing"), pytest.mark.filterwarnings("ignore")]

FBP = {"method": "fbp", "levels": [0, 0.05]}
OVAL = Phantom([Ellipse(0.03, (21.0, 17.0), (1.0, -1.0), 0.4), Ellipse(-0.03, (4.0, 3.0), (8.0, 2.0))])


def turn(views, degrees=360):
    return torch.arange(views) * math.radians(degrees) / views


def cone(views=40, degrees=360, **pose):
    return tt.ConeBeam(turn(views, degrees), 20, 24, 2.0, source_to_origin=80, source_to_detector=160, **pose)


def fan(degrees, bins=48, **pose):
    return tt.FanBeam(turn(degrees // 3, degrees), bins, 2.0, source_to_origin=70, source_to_detector=140, **pose)


def scanned(part, beam):
    """Return a scan whose geometry is taken as it is stated."""
    return as_stated(tt.Scan(add_poisson_noise(part.project(beam), 1e5), beam))


def as_stated(scan):
    return tt.preprocess(scan, find_axis=False, check_geometry=False, rings=False, outliers=False)


def rod(bottom, top, value=0.05, radius=6.0):
    return Phantom([Cylinder(value, (radius, radius, (top - bottom) / 2), (1.0, 0.0, (top + bottom) / 2))])


@pytest.mark.parametrize("options", [FBP, {"method": "fbp", "memory": "400kB"}, {"method": "cgls", "iterations": 8}])
@pytest.mark.parametrize("slices", [20, 32])
def test_a_rod_that_leaves_the_view_is_cut_at_that_end(options, slices):
    result = tt.reconstruct(scanned(rod(-5, 40), cone()), grid=tt.Grid((slices, 24, 24)), **options)
    assert result.report["cut"] == [1]
    assert [warning.split(",")[0] for warning in result.warnings] == ["The part leaves the view at the top"]
    assert result.verdict == "sound"


def test_only_the_labels_that_are_cut_are_listed():
    part = rod(-40, 6) + ball(3.0, 0.1, centre=(1, 0, 1))
    assert tt.reconstruct(scanned(part, cone()), method="fbp", levels=[0, 0.05, 0.15]).report["cut"] == [1]


@pytest.mark.parametrize("options", [FBP, {"method": "cgls", "iterations": 8}])
@pytest.mark.parametrize(("shape", "where"), [((12, 16, 16), None), ((8, 16, 16), "top and"), ((12, 16, 12), "side")])
def test_a_box_is_cut_by_a_smaller_grid_and_not_by_one_that_just_holds_it(options, shape, where):
    result = tt.reconstruct(scanned(Phantom([Box(0.05, (8, 8, 6))]), cone()), grid=tt.Grid(shape), **options)
    assert result.report["cut"] == ([1] if where else [])
    assert any(f"beyond the grid at the {where}" in warning for warning in result.warnings) == bool(where)


@pytest.mark.parametrize("method", ["fbp", "sirt"])
def test_a_slice_is_cut_by_a_grid_beside_its_middle(method):
    beam = tt.ParallelBeam(turn(48, 180), 48)
    scan, grid = scanned(disc(8.0, 0.05, centre=(10.0, -5.0)), beam), tt.Grid((20, 40), (1.0, 0.5), centre=(10, -5))
    whole = tt.reconstruct(scan, method=method, grid=grid, levels=[0, 0.05])
    assert (whole.report["cut"], whole.warnings) == ([], ())
    assert whole.labels.sum() * 0.5 == pytest.approx(math.pi * 64, rel=0.03)
    cut = tt.reconstruct(scan, method=method, grid=tt.Grid((20, 20), centre=(15, -5)))
    assert (cut.report["cut"], "beyond the grid at the side" in cut.warnings[0]) == ([1], True)


def test_a_grid_that_misses_the_part_is_not_sound():
    known = {"calibration": {"levels": [0, 0.05]}, "smoothness": 1, "iterations": 10, "chains": 1}
    result = tt.reconstruct(scanned(ball(3.0, 0.05), cone(8)), grid=tt.Grid((4, 4, 4), centre=(7, 0, 0)), **known)
    assert (result.verdict, "No pixel has a material" in result.reasons[-1]) == ("doubtful", True)


def test_a_stack_is_cut_at_its_ends_which_is_no_news_for_a_few_slices(rod):
    scan = rod(20)
    assert "leaves the view at the top and bottom" in tt.reconstruct(scan, method="fbp").warnings[0]
    few = tt.reconstruct(tt.preprocess(scan, slices="3:15"), method="fbp")
    assert (few.report["cut"], few.warnings) == ([1], ())
    b = scan.sinogram * ((torch.arange(20) > 1) & (torch.arange(20) < 15))[:, None, None]
    assert tt.reconstruct(tt.Scan(add_poisson_noise(b, 1e4), scan.beam), method="fbp").report["cut"] == []


@pytest.mark.parametrize(
    ("part", "beam"),
    [
        (rod(-17, 17), tt.ConeBeam(turn(60, 1080), 12, 24, 2.0, source_to_origin=80, source_to_detector=160, rise=12)),
        (Phantom([Box(0.05, (12, 9, 6), rotation=(0, 0, 0.3))]), cone(16, offset=16.0)),
        (ball(8.0, 0.05), cone(5, 180)),
        (rod(-4, 6) + rod(-40, -4, 0.008, 8.0), cone(16)),
        (OVAL, tt.ParallelBeam(turn(15, 30), 48)),
    ],
    ids=["helix", "half fan", "few views", "on a light holder", "short arc"],
)
def test_a_whole_part_is_not_cut(part, beam):
    result = tt.reconstruct(scanned(part, beam), method="sirt", iterations=30, levels=[0, 0.05])
    assert (result.report["cut"], result.unseen) == ([], None)


def test_voxels_that_no_ray_sees_are_marked_and_stored_only_where_the_part_may_be(tmp_path):
    known = {"calibration": {"levels": [0, 0.05]}, "smoothness": 1, "iterations": 20, "chains": 2}
    grid = tt.Grid((32, 16, 16))
    result = tt.reconstruct(scanned(rod(-5, 40), cone(8)), grid=grid, output=tmp_path / "cut", **known)
    # On the axis the detector ends at z = 10, and 8 beside it at 11.
    assert result.unseen[:4].all()
    assert not result.unseen[6:].any()
    assert (result.uncertainty[result.unseen > 0] == 0.5).all()
    assert not result.labels[result.unseen > 0].any()
    assert result.report["unseen_pixels"] == result.unseen.sum()
    whole = tt.reconstruct(scanned(rod(-5, 5), cone(8)), grid=grid, output=tmp_path / "whole", **known)
    assert (whole.unseen, whole.uncertainty[:4].max() < 0.1) == (None, True)
    assert not list((tmp_path / "whole").glob("unseen*"))


@pytest.mark.parametrize(
    ("beam", "is_whole"),
    [
        (fan(360, 32, offset=20.0), True),
        (fan(300, 32, offset=20.0), False),
        (fan(222), True),
        (fan(180), False),
        (tt.ParallelBeam(turn(70, 210), 32, offset=10.0), False),
    ],
)
def test_lines_that_were_never_measured_make_a_result_doubtful(beam, is_whole):
    result = tt.reconstruct(scanned(OVAL, beam), method="fbp", grid=tt.Grid((48, 48)))
    assert (result.verdict == "sound") == is_whole
    assert any("never measured" in reason for reason in result.reasons) != is_whole


@pytest.mark.parametrize(("degrees", "offset", "bins"), [(90, 0.0, 48), (360, 20.0, 32), (200, 20.0, 32)])
def test_a_segmentation_may_lack_directions_but_not_for_the_edge_of_the_detector(degrees, offset, bins):
    known = {"calibration": {"levels": [0, 0.03]}, "smoothness": 3, "iterations": 60, "chains": 2}
    result = tt.reconstruct(scanned(OVAL, fan(degrees, bins, offset=offset)[::4]), grid=tt.Grid((48, 48)), **known)
    assert any("never measured" in reason for reason in result.reasons) == (degrees == 200)


@pytest.mark.parametrize(("offset", "verdict"), [(10.0, "failed"), (27.0, "doubtful")])
def test_fbp_of_a_half_fan_with_its_axis_on_the_wrong_side_is_not_sound(offset, verdict):
    b = OVAL.project(fan(360, 36, offset=offset))
    result = tt.reconstruct(as_stated(tt.Scan(b, fan(360, 36, offset=-offset))), method="fbp")
    assert "padding" in [step["step"] for step in result.report["preprocessing"]]
    assert result.verdict == verdict


def test_the_residual_of_padded_fbp_allows_for_what_lies_around_the_grid():
    result = tt.reconstruct(scanned(disc(30.0, 0.02), tt.ParallelBeam(turn(64, 180), 48)), method="fbp")
    assert (result.residual < 0.05, result.verdict) == (True, "doubtful")
