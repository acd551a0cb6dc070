import math

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchtomo as tt

ANGLES = torch.tensor([0.0, 0.9, math.pi / 2])
CONE = tt.ConeBeam(ANGLES, 18, 21, 1.5, source_to_origin=40, source_to_detector=70)
BEAMS = {
    "cone": CONE,
    "helix": tt.ConeBeam(ANGLES, 18, 21, 1.5, source_to_origin=40, source_to_detector=70, rise=6, roll=0.2, tilt=0.3),
    "laminography": tt.VectorBeam3D([[20, 0, 35, -14, 0, -25, 1.5, 0, 0, 0, 1.5, 0]], 18, 21),
    "parallel": tt.VectorBeam3D(
        [[0, -1, 0, 0, 0, 0, 1, 0, 0, 0, 0, -1], [2, 1, 1, 0, 0, 0, 0, 1, 0, 0, 0, 1]], 19, 21, "parallel"
    ),
}
SIDES = np.array([8.0, 6.0, 4.0])
BOX = trimesh.creation.box(SIDES)


def some_pose(seed):
    pose, random = np.eye(4), np.random.default_rng(seed)
    pose[:3, :3], pose[:3, 3] = Rotation.random(rng=random).as_matrix(), random.uniform(-4, 4, 3)
    return pose


def rays(beam):
    first, centre, across, down = beam.poses().numpy().transpose(1, 0, 2)[:, None, :, None]
    i, j = np.ogrid[: beam.n_rows, : beam.n_bins]
    points = centre + (j - (beam.n_bins - 1) / 2)[..., None] * across
    points = points + (i - (beam.n_rows - 1) / 2)[..., None, None] * down
    directions = points - first if beam.kind == "cone" else first + 0 * points
    return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def chords_of_the_box(beam, pose):
    points, directions = rays(beam)
    points, directions = (points - pose[:3, 3]) @ pose[:3, :3], directions @ pose[:3, :3]
    ends = np.stack([(sign * SIDES / 2 - points) / directions for sign in (-1, 1)])
    return (ends.max(0).min(-1) - ends.min(0).max(-1)).clip(0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@given(name=st.sampled_from(list(BEAMS)), seed=st.integers(0, 999))
def test_a_box_has_its_exact_chords(backend, name, seed):
    paths = tt.project_mesh(BOX.vertices, BOX.faces, BEAMS[name], pose=some_pose(seed), backend=backend)
    np.testing.assert_allclose(paths, chords_of_the_box(BEAMS[name], some_pose(seed)), atol=1e-9)


def test_a_hollow_ball_has_the_chords_of_two_spheres():
    ball, (points, directions) = trimesh.creation.icosphere(4), rays(CONE)
    vertices = np.concatenate([6 * ball.vertices, 3 * ball.vertices])
    faces = np.concatenate([ball.faces, ball.faces[:, ::-1] + len(ball.vertices)])
    squares = np.square(np.cross(points, directions)).sum(-1)
    chords = 2 * ((36 - squares).clip(0) ** 0.5 - (9 - squares).clip(0) ** 0.5)
    assert abs(tt.project_mesh(vertices, faces, CONE).numpy() - chords).mean() < 0.01


@pytest.mark.parametrize("backend", ["numba", "torch", "triton"])
def test_rays_through_edges_and_corners_count_once(backend, request):
    device = request.getfixturevalue("triton_device") if backend == "triton" else "cpu"
    box = BOX.subdivide()
    vertices = torch.tensor(box.vertices, dtype=torch.float32, device=device)
    paths = tt.project_mesh(vertices, box.faces, BEAMS["parallel"][:1], backend=backend)
    assert paths.dtype == torch.float32
    assert paths.unique().tolist() == [0, 6]
    assert paths.sum() == SIDES.prod()


def test_a_mirroring_pose_keeps_the_paths_positive():
    mirrored = tt.project_mesh(BOX.vertices, BOX.faces, CONE, pose=some_pose(0) @ np.diag([-1, 1, 1, 1]))
    np.testing.assert_allclose(mirrored, chords_of_the_box(CONE, some_pose(0)), atol=1e-9)


def smooth_sum(vertices, pose, beam, samples, backend=None):
    paths = tt.project_mesh(vertices, BOX.faces, beam, pose=pose, samples=samples, backend=backend)
    i, j = torch.arange(beam.n_rows)[:, None, None], torch.arange(beam.n_bins)
    return (paths * torch.exp(-((i - 7) ** 2 + (j - 12) ** 2) / 50).to(paths)).sum()


@pytest.mark.parametrize("name", BEAMS)
def test_gradients_are_those_of_the_blurred_image(name):
    """The box is upright, so some faces are edge-on, and move no single ray's length at all."""
    inputs = torch.tensor(BOX.vertices, requires_grad=True), torch.eye(4).double().requires_grad_()
    gradients = torch.autograd.grad(smooth_sum(*inputs, BEAMS[name], 2), inputs)
    for moving, gradient in enumerate(gradients):
        step = gradient / gradient.abs().max() * (0.3, 0.1)[moving]
        ends = [[x.detach() + (sign * step if k == moving else 0) for k, x in enumerate(inputs)] for sign in (1, -1)]
        ahead, behind = (smooth_sum(*end, BEAMS[name], 24) for end in ends)
        assert (gradient * step).sum().item() == pytest.approx((ahead - behind).item() / 2, rel=0.03)


@pytest.mark.parametrize("backend", ["numba", "triton"])
def test_the_kernels_agree_with_the_definition(backend, request):
    device = request.getfixturevalue("triton_device") if backend == "triton" else "cpu"
    launches = request.getfixturevalue("launches") if backend == "triton" else None
    beam, results = tt.ConeBeam([0.3, 2.0], 17, 5, 3.0, source_to_origin=40, source_to_detector=70), []
    for name in backend, "torch":
        vertices = torch.tensor(BOX.vertices, device=device, requires_grad=True)
        paths = tt.project_mesh(vertices, BOX.faces, beam, pose=some_pose(1), backend=name)
        results.append((paths, *torch.autograd.grad(paths.square().sum(), vertices)))
    torch.testing.assert_close(*results)
    assert launches in (None, ["sum_tile", "average_face"])


def launch_both():
    from torchtomo.kernels.mesh import gpu

    for dtype in torch.float32, torch.float64:
        places, faces = torch.tensor(BOX.vertices + 5, dtype=dtype)[None], torch.tensor(BOX.faces)
        gpu.average_over_faces(places, faces, gpu.sum_depths(places, faces, 20, 20, 1.0))


@pytest.mark.slow
def test_they_compile_and_spill_nothing(compiled):
    kernels = compiled(launch_both)
    assert {kernel.name for kernel in kernels} == {"sum_tile", "average_face"}
    assert not any(kernel.spilled for kernel in kernels)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"faces": BOX.faces + 1}, "from 0 to 7"),
        ({"faces": BOX.faces[:, :2]}, r"faces must have shape \(n, 3\)"),
        ({"faces": BOX.faces * 1.0}, "whole numbers"),
        ({"vertices": BOX.vertices * 100}, "behind the source"),
        ({"vertices": BOX.vertices * np.nan}, "NaN"),
        ({"pose": np.eye(3)}, r"shape \(4, 4\)"),
        ({"beam": tt.ParallelBeam([0.0], 8)}, "beam in space"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        tt.project_mesh(**({"vertices": BOX.vertices, "faces": BOX.faces, "beam": CONE} | changes))
