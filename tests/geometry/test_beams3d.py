import math
import pickle

import pytest
import torch

import torchtomo as tt

DISTANCES = {"source_to_origin": 30.0, "source_to_detector": 50.0}
CROOKED = tt.ConeBeam(
    [0.3, 2.0, 7.5], 7, 9, 0.8, **DISTANCES, offset=0.4, row_offset=-0.7, roll=0.1, tilt=-0.2, row_size=0.6, rise=1.5
)
SLANTED = tt.VectorBeam3D([[0.1, 1, 0.4, 0.3, 0, -0.2, 0.9, 0.1, 0, 0, 0.2, -0.7]], 7, 9, "parallel")
BEAMS = pytest.mark.parametrize("beam", [CROOKED, CROOKED.to_vectors(), SLANTED], ids=["cone", "vectors", "parallel"])


def pixels(beam):
    """The centre of each detector pixel, as (rows, views, bins, 3)."""
    _, centre, bin_step, row_step = beam.poses()[:, :, None].unbind(1)
    rows, bins = (torch.arange(n) - (n - 1) / 2 for n in (beam.n_rows, beam.n_bins))
    return centre + bins[:, None] * bin_step + rows[:, None, None, None] * row_step


def test_a_cone_at_a_quarter_turn_by_hand():
    beam = tt.ConeBeam([math.pi / 2], 3, 5, 2.0, **DISTANCES, offset=1.0, row_offset=0.5, row_size=3.0)
    expected = [[30, 0, 0], [-20, 1, 0.5], [0, 2, 0], [0, 0, -3]]
    torch.testing.assert_close(beam.poses()[0], torch.tensor(expected).double())
    assert (beam.shape, beam.ndim, beam.magnification) == ((3, 1, 5), 3, 50 / 30)


def test_roll_lifts_the_right_side_and_tilt_takes_the_top_away():
    rolled = tt.ConeBeam([0.0], 1, 1, **DISTANCES, offset=2.0, roll=math.pi / 6)
    assert pixels(rolled).flatten().tolist() == pytest.approx([math.sqrt(3), 20, 1])
    tilted = tt.ConeBeam([0.0], 1, 1, **DISTANCES, row_offset=2.0, tilt=math.pi / 6)
    assert pixels(tilted).flatten().tolist() == pytest.approx([0, 21, math.sqrt(3)])


def test_a_helix_is_centred_and_its_subsets_stay_in_place():
    beam = tt.ConeBeam(torch.arange(7.0).double() * 3, 5, 10, **DISTANCES, rise=math.tau / 3)
    assert beam.poses()[:, 0, 2].tolist() == pytest.approx([-3, -2, -1, 0, 1, 2, 3])
    torch.testing.assert_close(beam[4:].poses(), beam.poses()[4:])
    assert beam.default_grid().shape == (15, 10, 10)


@BEAMS
def test_matrices_take_each_pixel_to_its_indices(beam):
    points = torch.nn.functional.pad(pixels(beam), (0, 1), value=1)
    found = torch.einsum("vij,rvbj->rvbi", beam.matrices(), points)
    rows, _, bins = torch.meshgrid(*map(torch.arange, beam.shape), indexing="ij")
    torch.testing.assert_close(found, torch.stack([bins, rows, torch.ones_like(rows)], -1).double())


@BEAMS
def test_cropping_binning_and_moving_the_detector(beam):
    every = pixels(beam)
    torch.testing.assert_close(pixels(beam.cropped(slice(1, 3), slice(4, None))), every[1:3, :, 4:])
    joined = every[:6, :, :8].unflatten(2, (4, 2)).unflatten(0, (2, 3)).mean((1, 4))
    torch.testing.assert_close(pixels(beam.binned(2, 3)), joined)
    torch.testing.assert_close(pixels(beam.shifted(beam.bin_size, 2 * beam.row_size))[2:, :, :-1], every[:-2, :, 1:])
    torch.testing.assert_close(pixels(beam.raised(2.0)), every + torch.tensor([0, 0, 2]))


@BEAMS
def test_beams_are_values(beam):
    assert pickle.loads(pickle.dumps(beam)) == beam != beam.raised(1.0)
    assert hash(beam[:]) == hash(beam)


def test_vectors_know_what_the_cone_knows():
    beam = tt.ConeBeam([0.3, 2.0, -1.0], 7, 9, 0.8, **DISTANCES, offset=0.4, row_offset=2.0, roll=0.1, row_size=0.4)
    vectors = beam.to_vectors()
    torch.testing.assert_close(vectors.angles, beam.angles)
    assert (vectors.bin_size, vectors.row_size, vectors.magnification) == pytest.approx((0.8, 0.4, 50 / 30))
    assert vectors.default_grid().shape == beam.default_grid().shape == (4, 9, 9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tt.ConeBeam([0.0], 4, 4, **DISTANCES, tilt=math.pi / 2), "edge-on"),
        (lambda: tt.ConeBeam([0.0], 4, 4, **DISTANCES, tilt=5), "radians"),
        (lambda: tt.ConeBeam([0.0], 0, 4, **DISTANCES), "n_rows"),
        (lambda: tt.ConeBeam([0.0], 4, 4, source_to_origin=9, source_to_detector=5), "measured from the source"),
        (lambda: tt.VectorBeam3D([[0, -9, 0, 0, 9, 0, 0, 1, 0, 0, 0, -1]], 4, 4), "view 0 is edge-on"),
        (lambda: tt.VectorBeam3D([[0, 0, 0, 0, 9, 0, 1, 0, 0, 0, 0, -1]], 4, 4, "parallel"), "edge-on"),
        (lambda: tt.VectorBeam3D([[0, -9, 0, 0, 9, 0, 1, 0, 0, 2, 0, 0]], 4, 4), "no area"),
        (lambda: tt.VectorBeam3D(torch.ones(3, 6), 4, 4), r"\(views, 12\)"),
        (lambda: CROOKED.cropped(slice(0, 6, 2)), "neighbours"),
        (lambda: CROOKED.binned(10), "factor"),
    ],
)
def test_bad_geometry_gets_one_line(make, message):
    with pytest.raises(ValueError, match=message) as error:
        make()
    assert "\n" not in str(error.value)
