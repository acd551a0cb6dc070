"""Filtered back-projection of volumes."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchtomo as tt
from torchtomo.simulation import Box, Cylinder, Ellipsoid, Phantom, ball
from torchtomo.solvers import fdk

GRID = tt.Grid((24, 32, 30))
BALL, CORE = (ball(radius, 0.5, centre=(3, -2, 1)) for radius in (9.0, 6.0))
PART = Phantom([Ellipsoid(0.5, (11, 8, 7), (1, 2, -1), (0.3, 0.2, 1)), Box(0.3, (3, 2, 3), (3, 3, 1))])


def cone(degrees=None, n_rows=44, n_bins=56, **options):
    angles = torch.deg2rad((torch.arange(0, 360, 4) if degrees is None else degrees).double())
    return tt.ConeBeam(angles, n_rows, n_bins, 1.2, source_to_origin=120, source_to_detector=180, **options)


def parallel():
    a = torch.arange(45, dtype=torch.float64) * math.pi / 45
    along, zero = torch.stack([a.cos(), a.sin(), 0 * a], 1), 0 * a
    rays, down = torch.stack([a.sin(), -a.cos(), zero], 1), torch.stack([zero, zero, zero - 0.8], 1)
    return tt.VectorBeam3D(
        torch.cat([rays, 2 * along + a.new_tensor([1, -3, 2]), 0.8 * along, down], 1), 44, 56, "parallel"
    )


def changed(beam, change):
    """Return a beam as vectors, after `change` has had its (views, 4, 3)."""
    poses = beam.poses().clone()
    change(poses)
    return tt.VectorBeam3D(poses.flatten(1), beam.n_rows, beam.n_bins, beam.kind)


def random(*shape, dtype=torch.float32):
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def fbp_of(phantom, beam, grid=GRID, **options):
    return tt.fbp(tt.Projector(beam, grid), phantom.project(beam), **options)


BEAMS = {
    "plain": cone(),
    "backwards": cone(-torch.arange(0, 360, 4) + 33),
    "uneven": cone(torch.cat([torch.arange(0, 90, 1), torch.arange(90, 360, 6)])),
    "short": cone(torch.arange(20, 230, 2), offset=2.0),
    "short-backwards": cone(-torch.arange(20, 230, 2), offset=2.0),
    "half-detector": cone(torch.arange(0, 360, 2), n_bins=32, offset=11.0),
    "half-detector-rolled": cone(torch.arange(0, 360, 2), n_bins=32, offset=-11.0, roll=0.03),
    "raised": cone(row_offset=4.3, height=-2.0, row_size=1.7),
    "rolled": cone(roll=0.2, offset=1.5, row_offset=-2.0),
    "tilted": cone(tilt=0.15, roll=-0.05, row_offset=3.0),
    "leaning": cone(tilt=0.3, roll=-0.05, row_offset=3.0),
    "upside-down": cone(roll=math.pi, offset=1.5, row_offset=2.0),
    "on-its-side": cone(n_rows=56, n_bins=44, roll=1.5, offset=1.5),
    "vectors": cone(offset=1.5).to_vectors(),
    "mirrored": changed(cone(offset=3.0), lambda poses: poses[:, 2].neg_()),
    "rows-upwards": changed(cone(row_offset=3.3), lambda poses: poses[:, 3].neg_()),
    "another-axis": changed(cone(), lambda poses: poses[:, :2].add_(torch.tensor([4.0, -3.0, 0.0]))),
    "shaking": changed(cone(), lambda poses: poses[:, :2].add_(random(90, 2, 3) * torch.tensor([[0.5], [3.0]]))),
    "parallel": parallel(),
}


@pytest.mark.parametrize("name", BEAMS)
def test_a_ball_reads_its_own_attenuation_in_its_own_place(name):
    volume, truth = fbp_of(BALL, BEAMS[name]), BALL.image(GRID, oversample=3)
    assert (volume[CORE.image(GRID) > 0] - 0.5).abs().max() < 0.015
    near = ball(11.0, centre=(3, -2, 1)).image(GRID) > 0
    assert (volume - truth)[near].std() < 0.03
    z, y, x = torch.meshgrid(GRID.centres()[::-1], indexing="ij")
    centre = [float((at * volume)[near].sum() / volume[near].sum()) for at in (x, y, z)]
    assert centre == pytest.approx([3, -2, 1], abs=0.1)


def test_the_source_plane_is_the_fan_and_so_is_every_slice_of_a_prism():
    beam, grid = cone(torch.arange(0, 220, 2), n_rows=45, offset=2.5), tt.Grid((15, 36, 40), 0.8)
    b = Phantom([Cylinder(0.5, (12, 7, 100), (2, -1, 0), (0, 0, 0.4))]).project(beam)
    fan = tt.fbp(tt.Projector(beam.central_fan(), tt.Grid((36, 40), 0.8)), b[22], filter="hann")
    assert_close(tt.fbp(tt.Projector(beam, grid), b, filter="hann"), fan.expand(15, -1, -1), atol=1e-4, rtol=0)


def test_the_views_beside_a_missing_wedge_count_like_the_others():
    A = tt.Projector(cone(torch.arange(136), n_rows=6), tt.Grid((2, 2, 2)))
    only = torch.eye(136)[[0, 60, 135], None, :, None] * Phantom([Cylinder(1.0, (10, 10, 50))]).project(A.beam)
    assert tt.fbp(A, only).mean((1, 2, 3)).tolist() == pytest.approx([1 / 136] * 3, rel=0.02)


def test_a_rolled_detector_is_filtered_along_the_orbit():
    # Filtering along its own rows would put a bright and a dark sheet beside the plate's faces.
    plate = Phantom([Cylinder(0.5, (13, 13, 3))])
    assert (fbp_of(plate, cone(roll=0.15)) - fbp_of(plate, cone()))[[6, 11, 12, 17], 10:22, 9:21].abs().max() < 0.005


@pytest.mark.parametrize("name", ["plain", "short", "raised", "rolled", "tilted", "upside-down", "shaking"])
@pytest.mark.parametrize("grid", [tt.Grid((60, 9, 8), 0.7), tt.Grid((20, 12, 12), 2.5)])
def test_a_slab_from_its_own_rows_is_that_part_of_the_whole(name, grid):
    beam = BEAMS[name][::5]
    b = random(*beam.shape)
    whole, third = tt.fbp(tt.Projector(beam, grid), b), grid.shape[0] // 3
    for slices in (slice(0, 1), slice(1, third), slice(third, third + 2), slice(-third, None)):
        *slab, rows = beam.slab(grid, slices)
        assert rows.stop - rows.start < 36
        assert_close(tt.fbp(tt.Projector(*slab), b[rows]), whole[slices], atol=2e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("grid", [tt.Grid((300, 3, 2), 0.15), tt.Grid((21, 11, 70), 1.2), tt.Grid((17, 5, 6), 4.0)])
def test_the_kernels_agree_with_plain_torch(grid, dtype):
    A = tt.Projector(BEAMS["raised"][::5], grid)
    b, x = random(2, *A.data_shape, dtype=dtype).requires_grad_(), random(2, *grid.shape, dtype=dtype)
    volumes = [tt.fbp(A, b, backend=backend) for backend in ("numba", "torch")]
    assert_close(*volumes)
    fast, plain = (torch.autograd.grad(volume, b, x)[0] for volume in volumes)
    assert_close(fast, plain, atol=1e-4 * plain.abs().max().item(), rtol=0)


def test_the_work_may_be_cut_up(monkeypatch):
    whole = fbp_of(PART, BEAMS["shaking"])
    for name in ("_FILTERED", "_KEPT"):
        monkeypatch.setattr(fdk, name, 1)
    assert_close(fbp_of(PART, BEAMS["shaking"]), whole)


def test_derivatives_pass_through_a_rolled_detector():
    A = tt.Projector(cone(torch.tensor([0, 100, 250]), 3, 4, roll=0.1, tilt=0.1), tt.Grid((2, 3, 3)))
    b = random(*A.data_shape, dtype=torch.float64).requires_grad_()

    def function(b):
        return tt.fbp(A, b, backend="torch").square()

    assert torch.autograd.gradcheck(function, b, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, b, fast_mode=True)


def test_dead_pixels_and_rows_are_interpolated_and_a_lost_view_is_dropped():
    beam, ignore = BEAMS["rolled"], torch.zeros(44, 90, 56, dtype=torch.bool)
    ignore[20], ignore[25, :, 30], ignore[:, 7] = True, True, True
    volume = tt.fbp(tt.Projector(beam, GRID), BALL.project(beam).masked_fill(ignore, math.nan), ignore=ignore)
    assert (volume - fbp_of(BALL, beam[torch.arange(90) != 7]))[CORE.image(GRID) > 0].abs().max() < 0.01


def test_tall_voxels_average_their_rows():
    beam = cone(n_rows=60)
    A, noise = (
        tt.Projector(beam, tt.Grid((8, 8, 8), 3.2)),
        torch.randn(beam.shape, generator=torch.Generator().manual_seed(0)),
    )
    assert tt.fbp(A, noise).std() < 0.6 * tt.fbp(A, noise[:1].expand_as(noise)).std()
