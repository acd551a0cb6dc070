import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Uniform

import torchtomo as tt

TWO = tt.MatrixOperator([[1, 2], [1, -1]]), torch.tensor([5.0, 1.0], dtype=torch.float64)
THREE = tt.MatrixOperator([[1, 2], [1, -1], [4, 1]]), torch.tensor([5.0, 1.0, 6.0], dtype=torch.float64)
backends = pytest.mark.parametrize("backend", ["numba", "torch"])


def iterates(system, **options):
    history = tt.History(images=True)
    tt.art(*system, x0=0.5, report="ray", callbacks=[history], **options)
    return torch.stack(history.images)


@backends
def test_two_lines_lead_to_their_crossing(backend):
    path = iterates(TWO, iterations=12, backend=backend)
    np.testing.assert_allclose(path[:2], [[1.2, 1.9], [2.05, 1.05]])
    np.testing.assert_allclose(path[-1], [7 / 3, 4 / 3])


@backends
def test_three_lines_lead_to_a_triangle(backend):
    # Each corner lies on its line, and is reached from the one before along that line's normal.
    normals, equations = np.array([[1, 2], [1, -1], [4, 1]]), np.zeros((6, 3, 2))
    for i, (p, q) in enumerate(normals):
        equations[i, i], equations[3 + i, i], equations[3 + i, i - 1] = (p, q), (-q, p), (q, -p)
    corners = np.linalg.solve(equations.reshape(6, 6), [5, 1, 6, 0, 0, 0]).reshape(3, 2)
    np.testing.assert_allclose(iterates(THREE, iterations=20, backend=backend)[-6:], np.tile(corners, (2, 1)))


@given(st.integers(0, 1000), st.sampled_from(["cyclic", "random"]))
def test_from_zero_it_finds_the_solution_of_least_norm(seed, order):
    random = np.random.default_rng(seed)
    matrix, b = random.normal(size=(3, 12)), random.normal(size=3)
    x = tt.art(tt.MatrixOperator(matrix), b, iterations=60, order=order)
    np.testing.assert_allclose(x, np.linalg.pinv(matrix) @ b, atol=1e-6)


@pytest.mark.parametrize("relaxation", [[0.5, 0.25], torch.tensor([0.5, 0.25]), lambda iteration: 0.5**iteration])
def test_a_schedule_gives_each_iteration_its_relaxation(relaxation):
    x = tt.art(tt.MatrixOperator([[1]]), torch.ones(1), iterations=2, relaxation=relaxation)
    assert x.item() == 0.5 + 0.25 * 0.5


def test_random_relaxations_are_drawn_for_each_ray_from_the_seed_alone():
    # On the identity, one sweep from zero leaves each ray's relaxation in its pixel.
    A, state = tt.MatrixOperator(torch.eye(500)), torch.get_rng_state()
    first, again, other = (
        tt.art(A, torch.ones(500), iterations=1, relaxation=Uniform(0.5, 1.5), seed=seed) for seed in (0, 0, 1)
    )
    np.testing.assert_allclose(first.sort().values, np.linspace(0.5, 1.5, 500), atol=0.07)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_a_random_order_uses_each_ray_once():
    path = iterates((tt.MatrixOperator(torch.eye(9)), torch.ones(9)), iterations=1, order="random")
    assert (path == 1).sum(1).tolist() == list(range(1, 10))
    assert not torch.equal(path == 1, torch.ones(9, 9).tril() == 1)


@backends
def test_slabs_turn_the_triangle_into_a_point(backend):
    path = iterates(THREE, iterations=60, slab=1.0, backend=backend)
    np.testing.assert_allclose(path[0], [1.0, 1.5])  # on the near face, x + 2y = 4
    np.testing.assert_allclose(path[-3], path[-1], atol=1e-6)
    assert (THREE[0](path[-1]) - THREE[1]).abs().max() <= 1 + 1e-6


@pytest.mark.parametrize("method", [tt.art, tt.mart, tt.sart])
@pytest.mark.parametrize("model", ["line", "joseph", pytest.param("strip", marks=pytest.mark.slow)])
@pytest.mark.parametrize("fan", [False, True])
def test_the_kernels_agree_with_plain_torch(method, model, fan):
    angles, random = torch.arange(8, dtype=torch.float64) * math.pi / 4, torch.Generator().manual_seed(0)
    beam = (
        tt.FanBeam(angles, 11, source_to_origin=9, source_to_detector=18) if fan else tt.ParallelBeam(angles, 11, 0.5)
    )
    A = tt.Projector(beam, tt.Grid((6, 9), 0.5), model)
    b = A(torch.rand(9, 6, 9, generator=random))
    masks = {
        "support": torch.rand(9, 6, 9, generator=random) > 0.2,
        "ignore": torch.rand(b.shape, generator=random) < 0.1,
    }
    for options in ({}, {"bounds": (0.1, 0.8), "order": "random", "relaxation": 0.7, **masks}):
        fast, plain = (method(A, b, iterations=2, backend=backend, **options) for backend in ("numba", "torch"))
        torch.testing.assert_close(fast, plain, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("relaxation", (0.5, 1.5)),
        ("relaxation", Uniform(0.5, 2.5)),
        ("relaxation", lambda iteration: iteration),
        ("slab", -1),
        ("order", "shuffled"),
        ("report", "view"),
        ("seed", -1),
        ("backend", "cuda"),
    ],
)
def test_bad_options_are_refused(name, value):
    with pytest.raises(ValueError, match=name):
        tt.art(*TWO, **{name: value})


def test_sart_gives_one_image_of_several_bands_on_any_number_of_threads():
    A = tt.Projector(tt.ParallelBeam([0.3, 1.4, 2.9, 2.0], 330), tt.Grid((150, 290)))
    b, threads = A(torch.rand(150, 290, generator=torch.Generator().manual_seed(0))), torch.get_num_threads()
    images = []
    for count in (1, 3, threads):
        torch.set_num_threads(count)
        images.append(tt.sart(A, b, iterations=2))
    assert torch.equal(images[0], images[1])
    torch.testing.assert_close(images[0], tt.sart(A, b, iterations=2, backend="torch"), atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", [tt.art, tt.mart])
@pytest.mark.parametrize("kind", ["cone", "parallel"])
def test_rays_in_space_are_walked_without_a_matrix(method, kind, monkeypatch):
    random = torch.Generator().manual_seed(0)
    # Along each axis, at 45°, and askew.
    rays = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, -1], [1, 1, 0], [0.3, -0.5, 0.9]])
    along = torch.tensor([[0.0, 1, 0], [1, 0, 0], [1, 0, 0], [1, -1, 0], [1, 0.2, 0]])
    vectors = torch.cat([-9 * rays, 2 * rays, 0.7 * along, 0.6 * torch.linalg.cross(rays, along)], 1)
    A = tt.Projector(tt.VectorBeam3D(vectors, 5, 6, kind), tt.Grid((4, 5, 3), 0.7))
    b = A(torch.rand(2, 4, 5, 3, generator=random))
    plain = method(A, b, iterations=1, order="random", backend="torch")
    monkeypatch.delattr(tt.Projector, "to_sparse")
    torch.testing.assert_close(method(A, b, iterations=1, order="random"), plain, atol=1e-4, rtol=1e-4)
