import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo import simulation
from torchtomo.simulation import Box, Cylinder, Ellipse, Ellipsoid, Phantom, ball, disc

F64 = torch.float64
CONE = {"source_to_origin": 10.0, "source_to_detector": 25.0}
PARTS = [simulation.bracket, simulation.casting, simulation.lattice]


def triples(low, high):
    return st.tuples(*[st.floats(low, high)] * 3)


def along_y(n, step):
    """Parallel rays along +y, onto a detector whose bins follow x and whose rows go down."""
    return tt.VectorBeam3D([[0, 2, 0, 0, 0, 0, step, 0, 0, 0, 0, -step]], n, n, "parallel")


def test_a_solid_is_drawn_with_z_and_y_up_and_turned_anticlockwise():
    rod = Ellipsoid(1.0, (2.0, 0.3, 0.3), centre=(1, 1, 1), rotation=(0, 0, math.pi / 4))
    assert Phantom([rod]).image(tt.Grid((3, 5, 7))).nonzero().tolist() == [[0, 0, 5], [0, 1, 4], [0, 2, 3]]


def test_cone_views_of_a_ball_are_its_chords():
    u = torch.arange(-15, 16, dtype=F64)
    distance = 10 * torch.sin(torch.atan(u.hypot(u[:, None]) / 25))
    b = ball(4.0, 0.5).project(tt.ConeBeam([0.3, 2.0], 31, 31, **CONE), dtype=F64)
    torch.testing.assert_close(b, (16 - distance**2).clamp(min=0).sqrt()[:, None].expand(-1, 2, -1))


@pytest.mark.parametrize("kind", [Ellipsoid, Cylinder])
def test_the_central_row_sees_the_ellipse_in_its_plane(kind):
    beam = tt.ConeBeam([0.3, 2.0, 4.0], 5, 31, offset=1.5, **CONE)
    b = Phantom([kind(0.7, (3, 1, 2), (1, -0.5, 0), (0, 0, 0.4))]).project(beam)
    torch.testing.assert_close(b[2], Phantom([Ellipse(0.7, (3, 1), (1, -0.5), 0.4)]).project(beam.central_fan()))


def test_a_ray_through_opposite_corners_of_a_box_reads_its_diagonal():
    beam = tt.VectorBeam3D([[-10, -20, -20, 1, 2, 2, 1, 0, 0, 0, 0, -1]], 1, 1)
    assert Phantom([Box(1.0, (1, 2, 2))]).project(beam).item() == pytest.approx(6)


def test_boxes_that_touch_do_not_overlap():
    pair = Phantom([Box(1.0, (1, 3, 2), (-1, 0, 0)), Box(1.0, (1, 3, 2), (1, 0, 0))])
    assert pair.image(tt.Grid((3, 3, 3))).unique().tolist() == [1]
    assert pair.project(along_y(3, 1.0)).unique().tolist() == [6]


@pytest.mark.parametrize(("kind", "unit_volume"), [(Ellipsoid, 4 * math.pi / 3), (Cylinder, 2 * math.pi), (Box, 8)])
@given(axes=triples(1, 2), centre=triples(-0.5, 0.5), rotation=triples(-2, 2))
def test_projections_are_the_sums_of_a_fine_drawing(kind, unit_volume, axes, centre, rotation):
    phantom = Phantom([kind(1.0, axes, centre, rotation)])
    exact = phantom.project(along_y(50, 0.1613))[:, 0]
    torch.testing.assert_close(exact, phantom.image(tt.Grid((50,) * 3, 0.1613)).sum(1) * 0.1613, atol=0.162, rtol=0)
    assert exact.sum() * 0.1613**2 == pytest.approx(unit_volume * math.prod(axes), rel=0.17)


def test_oversampling_gives_the_covered_volume():
    image = ball(1.0).image(tt.Grid((2, 2, 2)), oversample=90)
    torch.testing.assert_close(image, torch.full((2, 2, 2), math.pi / 6), atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("make", PARTS)
@pytest.mark.parametrize("seed", range(3))
def test_a_part_is_of_one_material_and_fits_its_ball(make, seed):
    grid, part = tt.Grid((48, 48, 48)), make(22.0, 0.5, seed=seed)
    image = part.image(grid)
    assert image.unique().tolist() == [0, 0.5]
    assert not image[ball(22.0).image(grid) == 0].any()
    assert part == make(22.0, 0.5, seed=seed) != make(22.0, 0.5, seed=seed + 1)
    mass = part.image(grid, oversample=2).sum().item()
    assert part.project(along_y(96, 0.5)).sum().item() / 4 == pytest.approx(mass, rel=0.01)


def test_the_most_pores_find_a_place():
    assert sum(isinstance(shape, Ellipsoid) for shape in simulation.casting(1.0, pores=1000).ellipses) == 1000


def test_noise_and_spectra_take_a_cone_as_one_sinogram():
    b = torch.stack([torch.zeros(100, 100), torch.full((100, 100), 2**0.5)])
    assert simulation.add_gaussian_noise(b, relative=0.1, dims=3)[0].std() == pytest.approx(0.1, rel=0.03)
    paths = torch.stack([b, 2 * b, 0 * b])
    torch.testing.assert_close(simulation.polychromatic(paths, [[1.0], [0.5], [9.0]], [1], dims=3), 2 * b)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(1, (1, 1, 0)), "axes must be positive"),
        (lambda: Cylinder(1, (1, 1)), "axes must be three finite numbers"),
        (lambda: Ellipsoid(math.nan, (1, 1, 1)), "value must be finite"),
        (lambda: ball(1.0) + disc(1.0), "cannot mix"),
        (lambda: ball(1.0).image(tt.Grid((4, 4))), "is 3D, but the grid is 2D"),
        (lambda: disc(1.0).project(along_y(2, 1.0)), "is 2D, but the beam is 3D"),
        (lambda: simulation.bracket(0), "radius"),
        (lambda: simulation.casting(1, pores=10**6), "pores"),
        (lambda: simulation.lattice(1, cells=0), "cells"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
