import math

import pytest
import torch
from scipy import ndimage
from skimage.data import shepp_logan_phantom

import torchtomo as tt
from torchtomo.simulation import blobs, crescent, disc_with_holes, foam, jaszczak, shells, shepp_logan

GRID = tt.Grid((400, 400), 0.005)


def test_shepp_logan_is_the_one_in_scikit_image():
    differs = (shepp_logan(1.0).image(GRID) - torch.from_numpy(shepp_logan_phantom())).abs() > 0.01
    assert differs.float().mean() < 0.01  # edge pixels; a mirrored head differs in 5%


def test_the_original_head_has_a_brain_of_1_02():
    assert shepp_logan(1.0, modified=False).image(tt.Grid((1, 1))).item() == pytest.approx(1.02)


def test_the_shells_have_the_papers_dimensions():
    along_x = shells().image(tt.Grid((1, 120)))[0]
    iron = [*range(10, 20), *range(40, 50), *range(90, 110)]
    assert along_x.nonzero().flatten().tolist() == iron
    assert along_x.max().item() == pytest.approx(0.042)


def test_the_crescent_covers_seven_sixteenths_of_its_disc():
    assert crescent(1.0).image(GRID).sum().item() * 0.005**2 == pytest.approx(math.pi * 7 / 16, rel=1e-3)


def test_jaszczak_rods_are_separate_and_fill_the_cold_discs_holes():
    rods = jaszczak(1.0, hot=True)
    assert ndimage.label(rods.image(GRID))[1] == len(rods.ellipses)
    assert torch.equal((rods + jaszczak(1.0)).image(GRID), tt.simulation.disc(1.0).image(GRID))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("make", "holes"), [(disc_with_holes, 0), (disc_with_holes, 1), (disc_with_holes, 12), (foam, 60)]
)
def test_holes_touch_neither_each_other_nor_the_rim(make, holes, seed):
    image = make(1.0, 0.5, holes=holes, seed=seed).image(tt.Grid((400, 400), 0.0052))
    assert image.unique().tolist() == [0, 0.5]
    assert ndimage.label(image == 0)[1] == holes + 1


def test_a_foam_is_about_half_air():
    assert 0.4 < foam(1.0).image(GRID).sum() * 0.005**2 / math.pi < 0.6


@pytest.mark.parametrize("make", [disc_with_holes, foam])
def test_the_seed_alone_decides_the_holes(make):
    assert make(1.0, holes=5, seed=1) == make(1.0, holes=5, seed=1) != make(1.0, holes=5, seed=2)


def test_blobs_share_the_circle_between_their_levels():
    image = blobs((90, 120), [0, 2, 5], seed=4)
    circle = tt.simulation.disc(45).image(tt.Grid((90, 120))) > 0
    assert not image[~circle].any()
    assert [(image[circle] == level).float().mean().item() for level in (0, 2, 5)] == pytest.approx([1 / 3] * 3, 0.01)
    assert torch.equal(image, blobs((90, 120), [0, 2, 5], seed=4))
    assert not torch.equal(image, blobs((90, 120), [0, 2, 5], seed=5))


def test_blobs_continue_from_slice_to_slice():
    volume = blobs((24, 48, 48), seed=0)
    assert 0 < (volume[1:] != volume[:-1]).float().mean() < (volume[12:] != volume[:12]).float().mean() / 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: foam(1.0, holes=10**6), "from 0 to 5000"),
        (lambda: disc_with_holes(1.0, holes=-1), "from 0 to 5000"),
        (lambda: blobs((8,)), "rows, cols"),
        (lambda: blobs((8, 8), [1]), "two levels"),
        (lambda: blobs((8, 8), scale=20), "fraction"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
