import json
import math
import subprocess
import sys

import pytest
import torch

import torchtomo as tt
from torchtomo.pipeline.catalogue import METHODS

INSIDE = (..., slice(12, 18), slice(15, 21))  # of the rod
TRUTH = tt.simulation.disc(9.0, centre=(2.0, 1.0)).image(tt.Grid((32, 32)), oversample=4) > 0.5


def wrong(result):
    return (result.labels != TRUTH).float().mean()


@pytest.mark.parametrize("views", [64, 8])
def test_without_materials_the_image_is_grey_and_to_scale(rod, views):
    result = tt.reconstruct(rod(views=views))
    assert result.report["settings"]["method"] == ("fbp" if views == 64 else "tv")
    assert result.image[INSIDE].mean() == pytest.approx(0.02, rel=0.03)
    assert (result.labels, result.levels, result.uncertainty) == (None, None, None)
    assert result.grid == tt.Grid((32, 32))


@pytest.mark.parametrize(
    ("views", "degrees", "photons", "method"),
    [(96, 360, 1e5, "fbp"), (48, 360, 1e5, "tv"), (96, 360, 1e3, "tv"), (96, 180, 1e5, "tv"), (96, 220, 1e5, "fbp")],
)
def test_fbp_is_not_the_default_where_it_shows_streaks_noise_or_missing_lines(views, degrees, photons, method):
    beam = tt.FanBeam(
        torch.arange(views) * math.radians(degrees) / views, 40, 2.0, source_to_origin=60, source_to_detector=120
    )
    part = tt.simulation.disc_with_holes(17.0, 0.04, holes=3, seed=5)
    scan = tt.Scan(tt.simulation.add_poisson_noise(part.project(beam), photons), beam)
    result = tt.reconstruct(scan)
    assert result.report["settings"]["method"] == method
    if method == "tv":
        truth, plain = part.image(result.grid, oversample=3), tt.reconstruct(scan, method="fbp")
        assert tt.metrics.psnr(result.image, truth) > tt.metrics.psnr(plain.image, truth) + 1


def test_a_grid_that_cannot_hold_the_object_is_warned_of(rod):
    assert not tt.reconstruct(rod(views=64)).warnings
    with pytest.warns(UserWarning, match="unexplained"):
        tt.reconstruct(rod(views=64), grid=tt.Grid((8, 8)))


@pytest.mark.parametrize("method", ["auto", "tv"])
@pytest.mark.parametrize("fan", [False, True])
def test_an_object_wider_than_the_detector_keeps_its_value(method, fan):
    angles = torch.arange(90) * torch.pi / 45
    beam = tt.ParallelBeam(angles, 32)
    if fan:  # so close that the padded grid would reach its source
        beam = tt.FanBeam(angles, 32, bin_size=2.0, source_to_origin=30.0, source_to_detector=60.0)
    scan = tt.Scan(tt.simulation.disc(18.0, 0.02).project(beam), beam)
    with pytest.warns(UserWarning, match="wider than the detector"):
        result = tt.reconstruct(tt.preprocess(scan, rings=False), method=method)
    assert [step["step"] for step in result.report["preprocessing"]] == ["padding"]
    assert (result.image.shape, result.verdict, result.report["cut"]) == ((32, 32), "doubtful", [1])
    assert result.image[8:24, 8:24].mean() == pytest.approx(0.02, rel=0.1)


def test_a_beam_that_was_fitted_by_gradient_can_be_used_as_it_is(rod):
    scan = rod()
    beam = tt.ParallelBeam(scan.beam.angles, 32, offset=torch.tensor(0.0, requires_grad=True))
    result = tt.reconstruct(tt.Scan(scan.sinogram, beam), method="sirt", model="joseph")
    assert result.image[INSIDE].mean() == pytest.approx(0.02, rel=0.03)
    assert result.report["beam"]["offset"] == 0


def test_with_materials_it_finds_labels_and_levels(rod):
    result = tt.reconstruct(rod(views=6), materials=2)
    assert wrong(result) < 0.01
    assert result.levels.tolist() == pytest.approx([0, 0.02], abs=0.002)
    assert result.labels.dtype == torch.uint8
    assert result.report["fractions"][1] == pytest.approx(math.pi * 81 / 32**2, abs=0.01)
    assert result.report["expected_wrong_pixels"] == pytest.approx(result.uncertainty.sum().item())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_segments_the_rod(rod, method):
    result = tt.reconstruct(rod(), method=method, levels=[0, 0.02])
    # All air would be 25% wrong. Random search is the baseline that is meant to be poor.
    assert wrong(result) < (0.2 if method == "random_search" else 0.05)
    assert json.loads(json.dumps(result.report, allow_nan=False)) == result.report


def test_a_named_method_gives_what_its_function_gives(rod):
    scan, grid = rod(), tt.Grid((20, 24), 1.5)
    result = tt.reconstruct(scan, method="sirt", iterations=7, grid=grid, model="joseph")
    A = tt.Projector(scan.beam, grid, "joseph")
    x = tt.sirt(A, scan.sinogram, iterations=7)
    torch.testing.assert_close(result.image, x)
    assert result.residual == pytest.approx(((A(x) - scan.sinogram).norm() / scan.sinogram.norm()).item(), rel=1e-4)
    assert (result.report["settings"]["iterations"], result.report["settings"]["relaxation"]) == (7, 1.0)


def test_batch_dimensions_and_dtype_are_kept(rod):
    scan = rod(6)
    result = tt.reconstruct(tt.Scan(scan.sinogram.double().reshape(2, 3, 24, 32), scan.beam), method="fbp")
    assert (result.image.shape, result.image.dtype) == ((2, 3, 32, 32), torch.float64)


def test_ignored_readings_have_no_effect(rod):
    scan, ignore = rod(), torch.zeros(24, 32, dtype=torch.bool)
    ignore[::3, 14:17] = True
    first, second = (
        tt.reconstruct(tt.Scan(scan.sinogram.masked_fill(ignore, value), scan.beam, ignore=ignore), method="sirt")
        for value in (torch.nan, 9.0)
    )
    assert torch.equal(first.image, second.image)


def test_a_small_budget_makes_small_chunks_and_the_same_volume(rod, solved):
    whole = tt.reconstruct(rod(10), method="fbp")
    assert solved == [range(10)]
    pieces = tt.reconstruct(rod(10), method="fbp", memory="250kB")
    assert len(solved) > 3
    torch.testing.assert_close(pieces.image, whole.image)
    assert pieces.residual == pytest.approx(whole.residual, rel=0.02)
    torch.testing.assert_close(pieces.image[INSIDE].mean((1, 2)), 0.02 + 0.001 * torch.arange(10), rtol=0.03, atol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["auto", "fbp"])
def test_a_stack_is_calibrated_on_the_slices_that_show_the_object(rod, method):
    scan = rod(views=12)
    b = torch.zeros(9, 12, 32)
    b[6:8] = scan.sinogram
    b = tt.simulation.add_gaussian_noise(b, sigma=0.002)
    result = tt.reconstruct(tt.Scan(b, scan.beam), materials=2, method=method)
    assert result.levels.tolist() == pytest.approx([0, 0.02], abs=0.002)
    assert not result.labels[[0, 1, 2, 3, 4, 5, 8]].any()
    assert (result.labels[6:8] != TRUTH).float().mean() < 0.02


@pytest.mark.parametrize("asked", [{"materials": 2}, {}, {"method": "tv"}, {"method": "fbp", "materials": 2}], ids=str)
def test_the_estimates_can_be_given_back(rod, asked):
    scan = rod(views=8)
    scan = tt.Scan(tt.simulation.add_gaussian_noise(scan.sinogram, sigma=0.005), scan.beam)
    first = tt.reconstruct(scan, **asked)
    estimates = json.loads(json.dumps(first.report["estimates"]))
    assert estimates
    again = tt.reconstruct(scan, **asked | estimates)
    assert again.report["estimates"] == {}
    assert (again.image - first.image).abs().mean() < 0.01 * 0.02


@pytest.mark.filterwarnings("ignore")
def test_an_option_replaces_its_estimate(rod):
    result = tt.reconstruct(rod(views=6), materials=2, noise=0.0123, smoothness=0.7)
    assert (result.report["settings"]["noise"], result.report["settings"]["smoothness"]) == (0.0123, 0.7)
    assert not {"noise", "smoothness"} & set(result.report["estimates"])


def test_a_named_method_follows_all_of_a_calibration(rod):
    scan = rod()
    calibration = {"levels": [0, 1], "curve": [0.1, 2], "shift": 0.75}
    result = tt.reconstruct(scan, method="fbp", calibration=calibration, levels=[0, 0.04])
    A = tt.Projector(tt.ParallelBeam(scan.beam.angles, 32, offset=0.75), result.grid)
    torch.testing.assert_close(result.image, tt.fbp(A, 0.1 + 2 * scan.sinogram))
    assert result.report["levels"] == [0, 0.04]


def test_repaired_readings_are_counted_over_all_chunks(rod):
    scan = rod(20)
    b = scan.sinogram.clone()
    b[1, 2, 3] = b[18, 5, 20] = torch.nan
    with pytest.warns(UserWarning, match="2 readings"):
        scan = tt.Scan(b, scan.beam)
    with pytest.warns(UserWarning, match="2 readings"):
        assert "2 readings" in repr(tt.reconstruct(scan, method="fbp"))


def test_progress_counts_slices_and_shows_the_time_left(rod, capsys):
    tt.reconstruct(rod(20), method="fbp")
    assert capsys.readouterr().err == ""
    tt.reconstruct(rod(20), method="fbp", progress=True)
    assert "20/20 [00:00<00:00" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"method": "magic"}, "must be one of auto, fbp"),
        ({"method": "sirt", "iteration": 3}, "Did you mean iterations"),
        ({"coupling": 1.0}, "auto without materials has no option 'coupling'"),
        ({"method": "dart"}, "--materials"),
        ({"materials": 1}, "air included"),
        ({"materials": 2.5}, "whole number"),
        ({"materials": 3, "levels": [0, 1]}, "materials says 3 and levels says 2"),
        ({"levels": [1, 0]}, "ascending"),
        ({"levels": [0, math.nan]}, "finite"),
        ({"calibration": {"a": 1}}, "calibration"),
        ({"views": 25}, "has only 24"),
        ({"seed": -1}, "seed must be a whole number from 0"),
        ({"device": "abacus"}, "--device"),
        ({"memory": "1kB"}, "one slice needs"),
        ({"grid": (32, 32)}, "Grid"),
        ({"grid": tt.Grid((10**6, 10**6))}, "out of all proportion"),
        ({"format": "gif"}, "--format"),
        ({"workers": 2}, "Give output="),
        ({"workers": 0}, "from 1 to"),
        ({"scheduler": ""}, "must be an address"),
    ],
    ids=str,
)
def test_bad_requests_are_refused_before_any_work(rod, solved, asked, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tt.reconstruct(rod(), **asked)
    assert not solved


def test_it_says_how_to_make_a_scan():
    with pytest.raises(TypeError, match=r"read_scan\(path\)"):
        tt.reconstruct("scan.h5")


@pytest.mark.slow
def test_a_run_without_workers_needs_no_dask(rod_file, tmp_path):
    script = f"""
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
import torchtomo as tt
scan = tt.read_scan(**{rod_file!r})
print(tuple(tt.reconstruct(scan, method="fbp", output="out").image.shape))
tt.reconstruct(scan, method="fbp", output="other", workers=2)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "(40, 32, 32)\n"
    assert "Install torchtomo's cluster extra" in done.stderr
