"""A reference part guides the result, and the result says where it differs."""

import json
import math

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.pipeline.reference import read_reference
from torchtomo.pipeline.volume.choice import Layout, layout_of
from torchtomo.segmentation.difference import Reference
from torchtomo.segmentation.estimate.registration import moved
from torchtomo.simulation import Box, Ellipse, Phantom, add_poisson_noise, ball, disc, harden

pytestmark = pytest.mark.usefixtures("no_drawing")

GRID, BEAM = tt.Grid((64, 64)), tt.ParallelBeam(0.2 + torch.arange(4) * math.pi / 4, 64)


def plate(turn=0.0, shift=0j):
    """A plate with a ring of holes and an inlay, which four views alone do not fix."""

    def at(place):
        place = place * np.exp(1j * turn) + shift
        return place.real, place.imag

    holes = [Ellipse(-0.03, (4.0, 2.0), at(17 * np.exp(0.9j * k)), 0.9 * k + turn) for k in range(7)]
    return Phantom([Ellipse(0.03, (27.0, 24.0), at(0), turn), Ellipse(0.03, (5.0, 3.0), at(-5), turn), *holes])


LABELS = (plate().image(GRID) / 0.03).round().byte()


def scanned(part, beam=BEAM):
    return tt.Scan(add_poisson_noise(harden(part.project(beam), 0.2), 1e5), beam)


def test_a_move_turns_anticlockwise_and_shifts_along_x_and_y_on_any_grid():
    grid = tt.Grid((20, 30))
    found = moved(disc(2.0, centre=(5.0, 0.0)).image(grid)[None], np.array([3.0, 1.0, math.pi / 2]))
    torch.testing.assert_close(found[0], disc(2.0, centre=(3.0, 6.0)).image(grid))
    space = tt.Grid((12, 14, 16))
    found = moved(ball(2.0, centre=(0.0, 3.0, 0.0)).image(space)[None], np.array([1, 0, -1, math.pi / 2, 0, 0]))
    torch.testing.assert_close(found[0], ball(2.0, centre=(1.0, 0.0, 2.0)).image(space))


def test_a_pore_in_a_moved_part_is_the_only_difference():
    part = plate(math.radians(4), 1.5 - 2j) + disc(2.5, -0.03, centre=(7.0, 3.0))
    result = tt.reconstruct(scanned(part), reference=LABELS, chains=2)
    (move,) = result.report["settings"]["reference_moves"]
    assert [*move["pixels"], *move["degrees"]] == pytest.approx([1.5, -2, 4], abs=0.5)
    assert ndimage.label(result.difference.numpy())[1] == 1
    assert ndimage.center_of_mass(result.difference.numpy()) == pytest.approx((31.5 - 3, 31.5 + 7), abs=1)
    assert result.report["different_pixels"] == pytest.approx(16, rel=0.35)  # the centres of pixels in that disc
    assert (result.labels != (part.image(GRID) / 0.03).round()).sum() < 0.05 * (LABELS > 0).sum()


@pytest.mark.parametrize("bore", [8.0, 9.2])
def test_a_bore_that_is_a_pixel_too_wide_all_round_is_mapped_and_measured_as_it_is(bore):
    def ring(radius):
        return Phantom([Ellipse(0.03, (27.0, 20.0), (0, 0), 0.3), Ellipse(-0.03, (radius, radius), (0.3, 0.2))])

    beam = tt.ParallelBeam(0.2 + torch.arange(10) * math.pi / 10, 64)
    result = tt.reconstruct(scanned(ring(bore), beam), reference=ring(8.0).image(GRID) > 0, chains=2)
    assert result.measurements[-1].diameter == pytest.approx(2 * bore, abs=0.3)
    assert result.report["different_pixels"] == pytest.approx(math.pi * (bore**2 - 64), rel=0.3)
    assert result.verdict == "sound"


def test_the_data_overrule_the_reference_of_another_part_and_say_so():
    other = disc(26.0, 0.03) + disc(12.0, -0.03, centre=(5.0, 5.0))
    beam = tt.ParallelBeam(torch.arange(12) * math.pi / 12, 64)
    with pytest.warns(UserWarning, match="differs from the reference on"):
        result = tt.reconstruct(scanned(other, beam), reference=LABELS > 0, levels=[0, 0.03], chains=2)
    assert tt.metrics.mcc(result.labels, other.image(GRID) > 0) > 0.9
    assert result.verdict != "sound"


@pytest.mark.slow
@pytest.mark.parametrize("is_cone", [True, False])
def test_a_volume_from_a_cone_or_a_stack(is_cone):
    grid, part = tt.Grid((28, 32, 32)), Phantom([Box(0.04, (11.0, 8.0, 7.0), (0.0, 0.0, 2.0))])
    flawed = Phantom([Box(0.04, (11.0, 8.0, 7.0), (1.0, 0.0, 3.0))]) + ball(2.5, -0.04, centre=(4.0, 1.0, 3.0))
    cone = tt.ConeBeam(BEAM.angles, 36, 36, 2.0, source_to_origin=150, source_to_detector=300)
    flat = tt.Projector(tt.ParallelBeam(BEAM.angles, 32), tt.Grid((32, 32)))
    scan = scanned(flawed, cone) if is_cone else tt.Scan(add_poisson_noise(flat(flawed.image(grid)), 1e5), flat.beam)
    result = tt.reconstruct(scan, reference=part.image(grid), grid=grid if is_cone else None, chains=2)
    assert ndimage.label(result.difference.numpy())[1] == 1
    assert ndimage.center_of_mass(result.difference.numpy()) == pytest.approx((13.5 - 3, 15.5 - 1, 15.5 + 4), abs=1)
    with pytest.raises(ValueError, match="with a reference the volume is one piece"):
        tt.reconstruct(scan, reference=part.image(grid), grid=grid if is_cone else None, memory="3MB")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format", ["tiff", "zarr"])
def test_the_command_takes_a_file_of_labels_or_an_earlier_result(tmp_path, monkeypatch, capsys, format):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", scanned(plate()).sinogram)
    np.savetxt("angles.txt", BEAM.angles.rad2deg())
    tifffile.imwrite("good.tif", 100 * LABELS.numpy())
    line = f"reconstruct scan.npy --angles angles.txt --iterations 20 --chains 1 -q --no-log --format {format}"
    assert main(f"{line} --reference good.tif -o first".split()) == 0
    assert main(f"{line} --reference first --estimates first -o second".split()) == 0
    assert "Differing" in capsys.readouterr().out
    result = tt.Reconstruction.load("second")
    assert (result.difference.dtype, result.difference.shape, len(result.levels)) == (torch.uint8, (64, 64), 3)
    assert json.loads((tmp_path / "first" / "report.json").read_text())["different_pixels"] == 0


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"reference": LABELS[:60]}, ValueError, r"has shape \(60, 64\), but the result will have \(64, 64\)"),
        ({"reference": torch.arange(4096.0).view(64, 64)}, ValueError, "not a grey image"),
        ({"reference": 0 * LABELS}, ValueError, "has 1 different values"),
        ({"reference": "nowhere.tif"}, FileNotFoundError, "nowhere.tif, which does not exist"),
        ({"reference": __file__}, ValueError, "must be a result's folder, or labels"),
        ({"reference": object()}, TypeError, "must be an array of labels"),
        ({"reference": LABELS, "materials": 2}, ValueError, "has 3 materials, air included, but 2"),
        ({"reference": LABELS, "prior": "learned"}, ValueError, "not both"),
        ({"reference": LABELS, "method": "dart"}, ValueError, "dart has no option 'reference'"),
    ],
)
def test_a_reference_that_cannot_serve_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        tt.reconstruct(scanned(plate()), **options)


@pytest.mark.parametrize("dims", [2, 3])
def test_a_pixel_that_touches_a_pore_at_a_corner_is_no_difference(dims):
    labels = torch.ones(1, *[8] * dims, dtype=torch.uint8)
    reference, pore = Reference(labels[None].float(), (), fits=True), (0, *[slice(2, 4)] * dims)
    labels[pore] = labels[0, *[4] * dims] = 0
    difference = reference.difference(labels, torch.zeros(labels.shape), labels[None].float())
    assert difference[pore].all()
    assert difference.sum() == 2**dims


def stored(grid, unit, scale=1.0, path=None):
    """Return a result whose labels are those of a ball with a pore, with all lengths times `scale`."""
    beam = tt.ConeBeam(
        torch.arange(40) * math.tau / 40, 24, 24, 2 * scale, source_to_origin=90 * scale, source_to_detector=180 * scale
    )
    part = ball(8 * scale, 0.05 / scale, centre=(scale, 0, scale)) + ball(
        3 * scale, -0.05 / scale, centre=(3 * scale, 2 * scale, 3 * scale)
    )
    return tt.reconstruct(
        tt.Scan(part.project(beam), beam, unit=unit), method="fbp", levels=[0, 0.05 / scale], grid=grid, output=path
    )


@pytest.mark.parametrize("given", ["", "labels.tif"])
def test_a_stored_reference_is_resampled_to_the_voxels_the_place_and_the_unit_of_the_result(tmp_path, given):
    stored(tt.Grid((30, 24, 40), (700, 900, 500), centre=(1000, -500, 2000)), "um", 1000.0, tmp_path)
    grid = tt.Grid((22, 24, 20), centre=(2, 0, 0))
    labels = read_reference(
        tmp_path / given, Layout(grid.shape, grid, 1.0), tt.Scan(torch.zeros(BEAM.shape), BEAM, unit="mm")
    )
    truth = (ball(8.0, centre=(1, 0, 1)) + ball(3.0, -1.0, centre=(3, 2, 3))).image(grid) > 0.5
    assert (labels != truth).sum() < 0.05 * truth.sum()
    assert ndimage.center_of_mass(labels.numpy()) == pytest.approx(ndimage.center_of_mass(truth.numpy()), abs=0.1)


@pytest.mark.parametrize(("unit", "words"), [(None, "scales cannot be compared"), ("m", "loses a material")])
def test_a_stored_reference_of_an_unknown_or_absurd_scale_is_refused(unit, words):
    grid = tt.Grid((24, 24, 24), 0.8)
    with pytest.raises(ValueError, match=words):
        read_reference(
            stored(None, "mm"), Layout(grid.shape, grid, 0.8), tt.Scan(torch.zeros(BEAM.shape), BEAM, unit=unit)
        )


@pytest.mark.parametrize("is_cone", [True, False])
def test_chosen_slices_get_their_own_part_of_a_whole_reference(is_cone):
    angles, part = torch.arange(40) * math.tau / 40, ball(7.0, 0.05, centre=(1, 0, 2))
    cone = tt.ConeBeam(angles, 24, 24, 2.0, source_to_origin=90, source_to_detector=180, row_offset=6.0)
    flat = tt.Projector(tt.ParallelBeam(angles, 24), tt.Grid((24, 24)))
    scan = tt.Scan(part.project(cone), cone) if is_cone else tt.Scan(flat(part.image(tt.Grid((24,) * 3))), flat.beam)
    whole, some = tt.reconstruct(scan, method="fbp", levels=[0, 0.05]), tt.preprocess(scan, slices="3:12:2")
    assert torch.equal(read_reference(whole, layout_of(some, None), some), whole.labels[3:12:2])
