"""Projectors on grids that lie off the origin, with pixels of unequal sides."""

import pytest
import torch

import torchtomo as tt

ANGLES = torch.tensor([0.0, 0.4, 0.9, 1.7, 2.5, 4.0], dtype=torch.float64)
PLANE = tt.Grid((9, 14), (1.5, 0.7), centre=(2.0, -1.25))
SPACE = tt.Grid((6, 9, 14), (2.1, 1.5, 0.7), centre=(2.0, -1.25, 3.0))
FAN = {"source_to_origin": 40, "source_to_detector": 70}
BEAMS = {
    "parallel": tt.ParallelBeam(ANGLES, 31, 0.83),
    "fan": tt.FanBeam(ANGLES, 31, 1.3, **FAN),
    "cone": tt.ConeBeam(ANGLES, 21, 31, 1.3, row_offset=4.0, **FAN),
    "rolled": tt.ConeBeam(ANGLES, 21, 31, 1.3, row_offset=4.0, roll=0.3, **FAN),
}


def random(shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def projector(name, model=None, **options):
    return tt.Projector(BEAMS[name], PLANE if BEAMS[name].ndim == 2 else SPACE, model, **options)


@pytest.mark.parametrize("name", ["parallel", "fan"])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_block_of_pixels_gives_the_chords_of_its_rectangle(name, backend):
    x = torch.zeros(PLANE.shape, dtype=torch.float64)
    x[1:4, 6:13] = 1
    low, high = torch.tensor([[1.3, -0.5], [6.2, 4.0]], dtype=torch.float64)
    normal, c = BEAMS[name].lines().split(2, -1)
    along = normal.flip(-1) * torch.tensor([1, -1])
    ends = torch.stack([(low - c * normal) / along, (high - c * normal) / along])
    chords = (ends.amax(0).amin(-1) - ends.amin(0).amax(-1)).clamp(min=0)
    torch.testing.assert_close(projector(name, backend=backend)(x), chords)


@pytest.mark.parametrize("model", ["strip", "joseph"])
def test_each_view_holds_the_mass_of_the_image(model):
    x, beam = random(PLANE.shape), tt.ParallelBeam(ANGLES, 301, 0.1)
    mass = tt.Projector(beam, PLANE, model)(x).sum(1) * 0.1
    torch.testing.assert_close(mass, (x.sum() * 1.5 * 0.7).expand(6), rtol=2e-3, atol=0)


def test_the_count_model_counts_pixels_of_any_shape():
    assert projector("fan", "count").to_sparse().values().unique().tolist() == [1]


@pytest.mark.parametrize("name", ["cone", "rolled"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_ball_gives_its_chords(name, dtype):
    ball, grid = tt.simulation.ball(4.0, 1.0, centre=(2.5, -1.0, 3.5)), SPACE.resampled((48, 45, 42))
    b, chords = tt.Projector(BEAMS[name], grid)(ball.image(grid, oversample=2).to(dtype)), ball.project(BEAMS[name])
    assert (b - chords).norm() < 0.04 * chords.norm()
    assert float(b.sum()) == pytest.approx(float(chords.sum()), rel=0.005)


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_and_their_adjoints_are_the_matrix(name, dtype):
    A = projector(name)
    matrix, x, b = A.to_sparse(dtype), random(A.image_shape).to(dtype), random(A.data_shape).to(dtype)
    close = {"rtol": 0, "atol": 1e-3 if dtype == torch.float32 else 1e-11}
    torch.testing.assert_close(A(x).flatten(), matrix @ x.flatten(), **close)
    torch.testing.assert_close(A.T(b).flatten(), matrix.t() @ b.flatten(), **close)


@pytest.mark.parametrize("grid", [PLANE, SPACE], ids=["plane", "space"])
def test_gradients_reach_the_geometry(grid):
    def project(angles, origin):
        distances = {"source_to_origin": origin, "source_to_detector": 70}
        beam = (
            tt.FanBeam(angles, 5, 3.1, **distances) if grid.ndim == 2 else tt.ConeBeam(angles, 2, 3, 3.1, **distances)
        )
        return tt.Projector(beam, grid, "joseph")(random(grid.shape))

    inputs = ANGLES[1:3].clone().requires_grad_(), torch.tensor(40.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["fan", "cone"])
@pytest.mark.parametrize(("y", "message"), [(-39, "inside the grid"), (-60, "behind the source")])
def test_a_grid_must_lie_in_front_of_the_source(name, y, message):
    beam = BEAMS[name][:1]
    with pytest.raises(ValueError, match=message):
        tt.Projector(beam, tt.Grid((4,) * beam.ndim, centre=(0, y, 0)[: beam.ndim]))
