"""Filtered back-projection on helices, in laminography and tomosynthesis, and about a tilted or wobbling axis."""

import math

import pytest
import torch
from torch.nn.functional import max_pool3d
from torch.testing import assert_close

import torchtomo as tt
from torchtomo.simulation import Cylinder, Phantom, ball
from torchtomo.solvers import fdk, out_of_core

CUBE, TALL, FLAT = tt.Grid((32, 32, 32)), tt.Grid((48, 32, 32)), tt.Grid((6, 32, 32))
BALL = ball(10.0, 0.5, centre=(2, -2, 1))
ROD, POST = (Phantom([Cylinder(0.5, (11, 9, half), (2, -1, 0))]) for half in (900, 19))


def cone(views, turns=1.0, n_rows=36, n_bins=36, **options):
    angles = 0.3 + torch.arange(views, dtype=torch.float64) * math.tau * turns / views
    return tt.ConeBeam(angles, n_rows, n_bins, 2.0, source_to_origin=90, source_to_detector=180, **options)


def moved(beam, change):
    return tt.VectorBeam3D(change(beam.poses().clone()).flatten(1), beam.n_rows, beam.n_bins, beam.kind)


def turned(poses, *angles):
    """Rotate poses by angles about x, y and z, which may differ from view to view."""
    vectors = torch.stack(torch.broadcast_tensors(*(torch.as_tensor(a).double().reshape(-1) for a in angles)), 1)
    return poses @ torch.linalg.matrix_exp(torch.linalg.cross(vectors[:, None], torch.eye(3).double()[None]))


def laminograph(degrees, kind="cone", is_still=False, views=60):
    a, e = torch.arange(views).double() * math.tau / views, math.radians(degrees)
    out, along = torch.stack([a.sin(), -a.cos(), 0 * a], 1), torch.stack([a.cos(), a.sin(), 0 * a], 1)
    z = a.new_tensor([0, 0, 1])
    source, down = math.cos(e) * out + math.sin(e) * z, math.sin(e) * out - math.cos(e) * z
    if is_still:
        along, down = (a.new_tensor(step).expand_as(out) for step in ([1, 0, 0], [0, -1, 0]))
    vectors = [90 * source, -90 * source, 2 * along, 2 * down] if kind == "cone" else [source, 0 * out, along, down]
    return tt.VectorBeam3D(torch.cat(vectors, 1), 44, 44, kind)


def c_arm(turns):
    """Its distance changes by 8%, it sags and nods, and its detector sways."""
    a = (beam := cone(80, turns)).angles

    def wobble(poses):
        poses = turned(poses, 0.03 * (3 * a).sin(), 0.02 * (2 * a).cos(), 0)
        poses[:, 0] *= 1 + 0.08 * (2 * a).sin()[:, None]
        poses[:, :2, 2] += 2 * (2.3 * a).cos()[:, None]
        poses[:, 1] += (5 * a).sin()[:, None] * poses[:, 2]
        return poses

    return moved(beam, wobble)


def sweep(views=21):
    """A source that moves along x, above a detector that stands still."""
    x = torch.linspace(-60, 60, views, dtype=torch.float64)
    return tt.VectorBeam3D(torch.stack([x, *(n + 0 * x for n in (0, 150, 0, 0, -6, 1, 0, 0, 0, -1, 0))], 1), 36, 48)


def stacked(*circles):
    return tt.VectorBeam3D(torch.cat([beam.poses() for beam in circles]).flatten(1), *circles[0].shape[::2])


def fbp_of(phantom, beam, grid, **options):
    return tt.fbp(tt.Projector(beam, grid), phantom.project(beam), **options)


HELIX = cone(240, 4, n_rows=16, rise=14.0)
DETERMINED = {
    "helix": (HELIX, POST, TALL),
    "fine helix": (cone(480, 12, n_rows=16, rise=-4.0, roll=0.05), POST, TALL),
    "coarse helix": (cone(180, 3, n_rows=16, rise=22.0), BALL, CUBE),
    "low helix": (cone(60, rise=3.0), BALL, CUBE),
    "helix with half a detector": (cone(360, 6, n_rows=20, n_bins=24, offset=14.0, rise=10.0), BALL, CUBE),
    "shuffled helix": (HELIX[torch.randperm(240, generator=torch.Generator().manual_seed(0))], POST, TALL),
    "backward helix": (HELIX[torch.arange(239, -1, -1)].to_vectors(), POST, TALL),
    "stacked circles": (stacked(*(cone(60, n_rows=20, height=z) for z in (-14.0, 0.0, 13.0))), ROD, CUBE),
    "stacked short scans": (stacked(*(cone(40, 0.6, n_rows=24, height=z) for z in (7.0, -7.0))), BALL, CUBE),
    "laminography": (laminograph(30), ROD, FLAT),
    "laminography of a ball": (laminograph(-25), BALL, CUBE),
    "parallel laminography": (laminograph(40, "parallel"), ROD, FLAT),
    "parallel laminography of a ball": (laminograph(30, "parallel"), BALL, CUBE),
    "steep laminography": (laminograph(60), ROD, FLAT),
    "laminography onto a still detector": (laminograph(50, is_still=True), ROD, FLAT),
    "c-arm": (c_arm(0.62), BALL, CUBE),
    "c-arm all round": (c_arm(1), BALL, CUBE),
    "oval": (moved(cone(60), lambda poses: poses * torch.tensor([[1.4, 1, 1]] * 2 + [[1, 1, 1]] * 2)), ROD, FLAT),
    "tilted axis": (moved(cone(60), lambda poses: turned(poses, 0.3, 0.1, 0)), BALL, CUBE),
    "level axis": (moved(cone(50, 0.6), lambda poses: turned(poses, math.pi / 2, 0, 0)), BALL, CUBE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DETERMINED)
def test_a_uniform_solid_reads_its_level_in_its_own_place(name):
    beam, solid, grid = DETERMINED[name]
    volume, truth = fbp_of(solid, beam, grid), solid.image(grid, oversample=2)
    core, near = -max_pool3d(-truth[None], 7, 1, 3)[0] > 0.499, max_pool3d(truth[None], 3, 1, 1)[0] > 0
    assert (volume[core] / 0.5 - 1).abs().max() < 0.03
    places = torch.stack(torch.meshgrid(grid.centres()[::-1], indexing="ij"))[:, near].float()
    assert_close(
        places @ volume[near] / volume[near].sum(), places @ truth[near] / truth[near].sum(), atol=0.15, rtol=0
    )


def test_a_helix_keeps_apart_the_plates_that_a_circle_smears():
    plates = Phantom([Cylinder(0.5, (12, 12, 1.5), (0, 0, z)) for z in (-13, -7, 7, 13)])
    helix, circle = (fbp_of(plates, beam, CUBE)[5:7, 12:20, 12:20] for beam in (HELIX, cone(60, n_rows=44)))
    assert helix.abs().max() < 0.02 < 0.04 < circle.mean()


def test_tomosynthesis_brings_each_bead_into_focus_in_its_own_slice():
    grid, beads = tt.Grid((12, 32, 32)), [(6.5, 3.5, 3.5), (-7.5, -4.5, -2.5)]
    volume = fbp_of(ball(1.5, centre=beads[0]) + ball(1.5, centre=beads[1]), sweep(), grid)
    for x, y, z in beads:
        half = volume * (grid.centres()[0] * x > 0)
        weights = half * (half > 0.7 * half.max())
        places = torch.meshgrid(grid.centres()[::-1], indexing="ij")
        assert [float((at * weights).sum() / weights.sum()) for at in places] == pytest.approx([z, y, x], abs=0.4)


def test_a_lost_view_of_a_helix_is_interpolated():
    beam = DETERMINED["shuffled helix"][0]
    ignore = torch.zeros(beam.shape, dtype=torch.bool).index_fill(1, torch.tensor([5, 100]), True)
    volume = tt.fbp(tt.Projector(beam, TALL), POST.project(beam).masked_fill(ignore, math.nan), ignore=ignore)
    assert (volume - fbp_of(POST, beam, TALL)).abs().max() < 0.02


SMALL = {
    "helix": (cone(20, 2, n_rows=4, n_bins=7, rise=5.0), tt.Grid((12, 3, 4))),
    "laminography": (laminograph(30, views=3).resized(6, 7), tt.Grid((5, 3, 4))),
    "steep laminography": (laminograph(70, views=3).resized(6, 7), tt.Grid((5, 3, 4))),
    "stack": (
        stacked(*(cone(3, n_rows=6, n_bins=7, height=z) for z in (-2.0, 2.0)))[[0, 3, 1, 4, 2, 5]],
        tt.Grid((12, 3, 4)),
    ),
    "tomosynthesis": (sweep(3).resized(6, 7), tt.Grid((5, 3, 4))),
}


def random(*shape, dtype=torch.float32):
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", SMALL)
def test_batches_groups_and_slabs_change_nothing(name, device, monkeypatch):
    A = tt.Projector(*SMALL[name])
    b = random(2, *A.data_shape)
    alone = torch.stack([tt.fbp(A, one, backend="torch") for one in b])
    for constant in "_FILTERED", "_KEPT", "_ON_DEVICE":
        monkeypatch.setattr(fdk, constant, 1)
    assert_close(tt.fbp(A, b.to(device)).cpu(), alone)
    monkeypatch.setattr(out_of_core, "free_memory", lambda device: 2 * alone.nbytes)
    # A slab has a shadow of its own width, and so an FFT of its own length.
    assert_close(out_of_core.volume_in_slabs(A.beam, A.grid, b, None, "ramp", None, device), alone, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", SMALL)
def test_the_gradient_is_the_transpose(name):
    A = tt.Projector(*SMALL[name])
    b, x = random(*A.data_shape).requires_grad_(), random(*A.image_shape)
    product = (tt.fbp(A, b) * x).sum()
    assert_close((torch.autograd.grad(product, b)[0] * b).sum(), product, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["helix", "steep laminography"])
def test_triton_gives_the_same(name, triton_device, launches):
    A = tt.Projector(*SMALL[name])
    b = random(*A.data_shape)
    assert_close(tt.fbp(A, b.to(triton_device), backend="triton").cpu(), tt.fbp(A, b))
    assert launches == ["collect_voxels"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["helix", "steep laminography"])
def test_it_compiles_to_one_graph(name):
    A = tt.Projector(*SMALL[name])
    b = random(*A.data_shape)
    assert_close(torch.compile(lambda b: tt.fbp(A, b), fullgraph=True, backend="eager")(b), tt.fbp(A, b))


@pytest.mark.parametrize(
    ("beam", "cause"),
    [
        (tt.VectorBeam3D([[0, 0, 90, x, 0, -20, 1, 0, 0, 0, -1, 0] for x in (-1, 1)], 4, 4), "meets its own axis"),
        (moved(HELIX, lambda poses: turned(poses, math.pi / 2, 0, 0)), "move along the axis"),
    ],
)
def test_other_paths_are_refused(beam, cause):
    with pytest.raises(TypeError, match=f"{cause}.*Use cgls or sirt"):
        fbp_of(BALL, beam, FLAT)
