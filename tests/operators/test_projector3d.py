"""The projector for volumes against references from outside: analytic solids, the 2D projector and RTK."""

import math

import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torchtomo as tt
from torchtomo.simulation import Box, Ellipsoid, Phantom

ANGLES = [0.1, 0.8, 1.7, 2.5, 3.6, 5.3]


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def cone(n_rows=9, n_bins=11, bin_size=1.5, origin=40.0, angles=ANGLES, **options):
    distances = {"source_to_origin": origin, "source_to_detector": 1.5 * origin}
    return tt.ConeBeam(angles, n_rows, n_bins, bin_size, **distances, **options)


def parallel(angles, n_rows, n_bins):
    vectors = [[math.sin(a), -math.cos(a), 0, 0, 0, 0, math.cos(a), math.sin(a), 0, 0, 0, -1] for a in angles]
    return tt.VectorBeam3D(vectors, n_rows, n_bins, "parallel")


def leaning(beam, angle):
    """The beam with its orbit turned about x, as in laminography."""
    cos, sin = math.cos(angle), math.sin(angle)
    turned = beam.poses() @ torch.tensor([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]).double()
    return tt.VectorBeam3D(turned.flatten(1), beam.n_rows, beam.n_bins, beam.kind)


WIDE = {
    "circle": cone(40, 50, offset=2.3, row_offset=-3.1),
    "crooked helix": cone(40, 50, roll=0.1, tilt=-0.2, row_size=1.2, rise=12.0),
    "leaning cone": leaning(cone(40, 50), 0.9),
    "leaning parallel": leaning(parallel(ANGLES, 40, 50), 0.3),
}


SOLIDS = Phantom(
    [
        Ellipsoid(1, (6, 6, 6), (5, -4, 4)),
        Ellipsoid(0.7, (9, 5, 7), (-3, 4, 2), (0.3, 0.5, 0)),
        Box(0.5, (8, 6, 3), (2, 1, -6), (0.1, 0.2, 0.4)),
    ]
)


@pytest.fixture(scope="module")
def volumes():
    grids = tt.Grid((26, 27, 28), 1.0), tt.Grid((104, 108, 112), 0.25)
    return {grid: SOLIDS.image(grid, oversample=2) for grid in grids}


@pytest.mark.parametrize("name", WIDE)
def test_converges_to_the_projection_of_a_ball_an_ellipsoid_and_a_box(name, volumes):
    exact = SOLIDS.project(WIDE[name])
    coarse, fine = ((tt.Projector(WIDE[name], grid)(x) - exact).norm() / exact.norm() for grid, x in volumes.items())
    assert fine < min(0.02, coarse / 3)


def test_a_radiograph_is_as_seen_from_the_source():
    x = torch.zeros(5, 5, 5)
    x[0, 2, 4] = 1  # on top, at the largest x
    b = tt.Projector(cone(5, 5, angles=[0.0]), tt.Grid(x.shape))(x)[:, 0]
    assert b[0, 4] == pytest.approx(math.hypot(3, 3, 60) / 60) == b.sum()


def test_the_central_plane_is_the_fan():
    beam, x = cone(offset=0.4), random(7, 8, 10)
    fan = tt.Projector(beam.central_fan(), tt.Grid((8, 10), 0.9), "joseph")
    assert_close(tt.Projector(beam, tt.Grid(x.shape, 0.9))(x)[4], fan(x[3]))


def test_level_parallel_rays_are_a_stack_of_slices():
    x, b = random(19, 8, 10), random(19, 6, 11)
    A = tt.Projector(parallel(ANGLES, 19, 11), tt.Grid(x.shape))
    stack = tt.Projector(tt.ParallelBeam(ANGLES, 11), tt.Grid((8, 10)), "joseph")
    assert_close(A(x), stack(x))
    assert_close(A.T(b), stack.T(b))


@pytest.mark.parametrize("shape", [(17, 17, 32), (17, 32, 17), (32, 17, 17)])
def test_a_box_reads_as_if_padded(shape):
    x, beam = random(*shape), cone(40, 40, origin=80)
    padded = pad(x, [margin for n in reversed(shape) for margin in [8 if n == 17 else 1] * 2])
    expected = tt.Projector(beam, tt.Grid(padded.shape))(padded)
    assert_close(tt.Projector(beam, tt.Grid(shape))(x), expected, rtol=0, atol=3e-5)


@pytest.mark.parametrize(("size", "n_bins"), [(16, 16), (16, 17), (17, 16), (17, 17)])
def test_opposite_views_mirror_each_other_and_so_do_top_and_bottom(size, n_bins):
    angles, x = [0, 0.4, math.pi / 4, math.pi / 2], random(size, size, size)
    b = tt.Projector(parallel(angles + [a + math.pi for a in angles], n_bins, n_bins), tt.Grid(x.shape))(x)
    assert_close(b[:, :4], b[:, 4:].flip(2))
    A = tt.Projector(cone(n_bins, n_bins), tt.Grid(x.shape))
    assert_close(A(x.flip(0)), A(x).flip(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("angle", [0, 1e-7, -1e-7])
def test_rays_on_voxel_edges_and_a_hair_from_them(angle, dtype):
    A = tt.Projector(leaning(parallel([angle, math.pi / 2 + angle], 9, 9), angle), tt.Grid((8, 8, 8)))
    assert_close(A.row_sums(dtype)[1:-1, :, 1:-1], torch.full((7, 2, 7), 8, dtype=dtype))
    assert_close(A.column_sums(dtype), torch.full((8, 8, 8), 2, dtype=dtype))


@pytest.mark.parametrize("name", WIDE)
@pytest.mark.parametrize("slices", [slice(0, 3), slice(9, 14), slice(21, None)])
def test_a_slab_needs_only_its_rows(name, slices):
    beam, grid = WIDE[name], tt.Grid((22, 10, 12))
    *slab, rows = beam.slab(grid, slices)
    A, part = tt.Projector(beam, grid), tt.Projector(*slab)
    x, b, expected = torch.zeros(grid.shape).double(), random(*beam.shape).double(), torch.zeros(beam.shape).double()
    x[slices] = random(*part.image_shape)
    expected[rows] = part(x[slices])
    assert_close(A(x), expected)
    assert_close(A.T(b)[slices], part.T(b[rows]))
    assert name != "circle" or part.beam.n_rows < 18


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tt.Projector(cone(), tt.Grid((4, 4, 4)), "line"), "line model has no 3D form"),
        (lambda: tt.Projector(cone(), tt.Grid((4, 4, 4)), "siddon"), "model must be one of 'joseph'"),
        (lambda: tt.Projector(cone(), tt.Grid((4, 4))), r"ConeBeam needs one of \(slices, rows, cols\)"),
        (lambda: tt.Projector(cone().central_fan(), tt.Grid((4, 4, 4))), "takes slices as a batch"),
        (lambda: tt.Projector(cone(angles=[0.0]), tt.Grid((4, 90, 4))), "inside the grid.* 40 from.* reaches 45 "),
        (
            lambda: tt.Projector(tt.VectorBeam3D([[0, 9, 0, 0, 20, 0, 1, 0, 0, 0, 0, -1]], 2, 2), tt.Grid((2, 2, 2))),
            "behind the source",
        ),
        (lambda: tt.Projector(cone(), tt.Grid((3, 4, 5)))(torch.ones(4, 5)), "3 slices of 4 rows of 5 pixels"),
        (lambda: tt.Projector(cone(), tt.Grid((3, 4, 5))).T(torch.ones(6, 9, 11)), r"views, bins\) = \(9, 6, 11\)"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message) as error:
        call()
    assert "\n" not in str(error.value)
