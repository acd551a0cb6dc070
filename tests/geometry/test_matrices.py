import pytest
import torch

import torchtomo as tt

BALL = tt.simulation.ball(5.0, 0.1, centre=(2.0, -3.0, 1.5))


def wobbling(seed, kind="cone"):
    beam = tt.ConeBeam([0.1, 1.3, 2.9, 4.0], 20, 26, 1.5, source_to_origin=50, source_to_detector=90, rise=5.0)
    vectors = beam.poses().flatten(1) + 0.1 * torch.randn(4, 12, generator=torch.Generator().manual_seed(seed))
    return tt.VectorBeam3D(vectors, 20, 26, kind)


@pytest.mark.parametrize("kind", ["cone", "parallel"])
@pytest.mark.parametrize("seed", range(4))
def test_matrices_of_any_scale_and_sign_give_the_same_readings(seed, kind):
    beam = wobbling(seed, kind)
    scaled = beam.matrices() * torch.tensor([1.0, -2.0, 1e-4, -300.0])[:, None, None]
    for again in tt.from_matrices(scaled, 20, 26), tt.from_matrices(scaled.flatten(1).numpy(), 20, 26, bin_size=0.7):
        assert again.kind == kind
        torch.testing.assert_close(BALL.project(again), BALL.project(beam))


def test_a_pinhole_camera_written_by_hand():
    """At (0, 0, -40) and looking along z, with a focal length of 100 pixels and its centre on bin 7 of row 3."""
    beam = tt.from_matrices([[[100, 0, 7, 280], [0, 100, 3, 120], [0, 0, 1, 40]]] * 2, 9, 11, bin_size=0.5)
    assert beam.poses()[0, 0].tolist() == pytest.approx([0, 0, -40])
    b = tt.simulation.ball(1.0, centre=(-0.8, 0.4, 0.0)).project(beam)[:, 0]
    assert divmod(int(b.argmax()), 11) == (4, 5)


def test_an_object_far_from_the_origin_is_in_front_of_the_source():
    beam, move = wobbling(0), torch.eye(4, dtype=torch.float64)
    move[:3, 3] = -torch.tensor([500.0, 200.0, -900.0])
    moved = tt.from_matrices(beam.matrices() @ move, 20, 26, bin_size=1.5)
    torch.testing.assert_close(
        tt.simulation.ball(5.0, 0.1, centre=(502.0, 197.0, -898.5)).project(moved), BALL.project(beam)
    )


@pytest.mark.parametrize(
    ("matrices", "words"),
    [
        (torch.ones(5, 4, 3), r"shape \(views, 3, 4\)"),
        (torch.ones(2, 3, 4), "view 0 is singular"),
        (torch.cat([wobbling(0).matrices(), wobbling(0, "parallel").matrices()]), "view 4 are parallel"),
    ],
)
def test_what_describes_no_beam_is_refused(matrices, words):
    with pytest.raises(ValueError, match=words):
        tt.from_matrices(matrices, 20, 26)
