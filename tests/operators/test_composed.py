"""Operators made of others, against the same arithmetic on dense matrices."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

import torchtomo as tt
from torchtomo.operators import Identity, Stack, from_scipy

GRID = tt.Grid((4, 5))
A = tt.Projector(tt.ParallelBeam([0.1, 0.9, 2.0], 7), GRID)
B = tt.Projector(tt.ParallelBeam([0.5, 1.4, 2.7], 7), GRID, "joseph")
CONE = tt.Projector(tt.ConeBeam([0.1, 1.0, 2.0], 2, 5, source_to_origin=20, source_to_detector=30), tt.Grid((2, 3, 3)))


def random(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def dense(operator):
    return operator.to_sparse(torch.float64).to_dense()


def cone_views(*views):
    return dense(CONE).view(2, 3, 5, 18)[:, views].reshape(-1, 18)


WEIGHTS, SIGNED = random(3, 7) + 0.5, random(21, 20) - 0.3
CASES = {
    "adjoint": lambda: (A.T, dense(A).T),
    "normal": lambda: (A.T @ A, dense(A).T @ dense(A)),
    "damped": lambda: (A.T @ A + 0.5 * Identity((4, 5)), dense(A).T @ dense(A) + 0.5 * torch.eye(20)),
    "scaled": lambda: (np.float32(3) * A / 2 * torch.tensor(0.5), 0.75 * dense(A)),
    "weighted": lambda: (WEIGHTS * A, WEIGHTS.view(-1, 1) * dense(A)),
    "sum": lambda: (sum([A, B]), dense(A) + dense(B)),
    "difference": lambda: (2 * A - B, 2 * dense(A) - dense(B)),
    "stack": lambda: (Stack([A, B.subset([1])]), torch.cat([dense(A), dense(B)[7:14]])),
    "flat": lambda: (Stack([A, Identity((4, 5))]), torch.cat([dense(A), torch.eye(20)])),
    "cones": lambda: (Stack([CONE.subset([2]), 2 * CONE / 2]), cone_views(2, 0, 1, 2)),
    "normal cone": lambda: (CONE.T @ CONE, dense(CONE).T @ dense(CONE)),
    "views": lambda: ((A.T @ A).subset([0, 3]), (dense(A).T @ dense(A)).view(4, 5, 20)[[0, 3]].flatten(0, 1)),
    "scipy": lambda: (from_scipy(scipy.sparse.linalg.aslinearoperator(SIGNED.numpy()), (4, 5), (3, 7)), SIGNED),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


def test_it_is_its_matrix(case):
    C, matrix = case
    x, b = random(2, *C.image_shape), random(2, *C.data_shape)
    assert_close(C(x).flatten(1), x.flatten(1) @ matrix.T)
    assert_close((C.T @ b).flatten(1), b.flatten(1) @ matrix)
    assert_close(dense(C), matrix)
    assert_close(pickle.loads(pickle.dumps(C))(x), C(x))
    assert_close(torch.vmap(C)(x), C(x))
    assert_close(torch.func.grad(lambda x: (C(x) * b).sum())(x), C.T(b))
    assert C(x.half()).dtype == torch.float16
    assert C(x[:0]).shape == (0, *C.data_shape)


def test_its_views_can_be_chosen(case):
    C, matrix = case
    views, x = [C.n_views - 1, 0, 0, 1], random(*C.image_shape)
    part, rows = C.subset(views), matrix.view(*C.data_shape, -1).index_select(C.view_axis, torch.tensor(views))
    assert_close(part(x), rows @ x.flatten())
    assert_close(part.T(part(x)).flatten(), part(x).flatten() @ rows.flatten(0, -2))
    assert_close(dense(part), rows.flatten(0, -2))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["art", "sart", "sirt", "cgls", "tv"])
def test_a_solver_fits_its_data(case, method):
    C, matrix = case
    b = C(random(*C.image_shape)).float()
    x = getattr(tt, method)(C, b, **({"weight": 0.01} if method == "tv" else {"iterations": 100}))
    assert (matrix @ x.double().flatten() - b.flatten()).norm() < 0.06 * b.norm()


@pytest.mark.parametrize("method", ["mart", "mlem", "dart", "mart_ap", "binary_sart"])
@pytest.mark.parametrize("name", [name for name in CASES if name not in ("difference", "scipy")])
def test_the_other_solvers_take_it_as_they_take_its_matrix(name, method):
    C, matrix = CASES[name]()
    same = tt.MatrixOperator(matrix, C.image_shape, C.data_shape, view_axis=C.view_axis)
    same._splits_into_views = C._splits_into_views  # the rows of an image are no views for SART to take in turn
    b = C(random(*C.image_shape).round()).float()
    assert_close(*(getattr(tt, method)(each, b, iterations=2) for each in (C, same)), atol=1e-3, rtol=0)


def test_a_denoiser_s_solvers_take_it_as_they_take_its_matrix(case):
    C, matrix = case
    same = tt.MatrixOperator(matrix, C.image_shape, C.data_shape, view_axis=C.view_axis)
    b = C(random(*C.image_shape))
    options = {"prior": lambda x: (x + x.mean()) / 2, "iterations": 2, "x0": 0.5}
    for method in (tt.learned.pnp, tt.learned.red):
        assert_close(method(C, b, **options), method(same, b, **options), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "metropolis"])
def test_a_sampler_takes_it(method):
    C, x = Stack([A, 2 * B]), random(4, 5).round().float()
    same = tt.MatrixOperator(torch.cat([dense(A), 2 * dense(B)]), (4, 5), (6, 7))
    assert (
        getattr(tt, method)(C, C(x)).best.sub(x).norm() < 2 * getattr(tt, method)(same, C(x)).best.sub(x).norm() + 1e-6
    )


@pytest.mark.parametrize("name", ["difference", "scipy"])
def test_negative_entries_are_noticed(name):
    with pytest.raises(ValueError, match="no negative entry"):
        tt.mlem(CASES[name]()[0], torch.ones(3, 7))


def test_fbp_undoes_a_scaling_and_refuses_the_rest():
    b = A(random(4, 5))
    assert_close(tt.fbp(WEIGHTS * A, WEIGHTS * b), tt.fbp(A, b))
    kept = torch.tensor([[1.0], [0.0], [1.0]])
    assert_close(tt.fbp(kept * A, kept * b), tt.fbp(A.subset([0, 2]), b[[0, 2]]))
    with pytest.raises(TypeError, match="Use cgls or sirt"):
        tt.fbp(A + B, b)


def test_a_stack_with_the_identity_is_tikhonov():
    C, b = Stack([A, 0.7 * Identity((4, 5))]), random(2, 3, 7)
    data = C.join([b, torch.zeros(4, 5)])
    assert_close(C.split(data)[0], b)
    assert_close(tt.cgls(C, data), tt.cgls(A, b, damping=0.7))
    assert C.join([b > 0.5, torch.zeros(4, 5, dtype=torch.bool)]).dtype == torch.bool


def test_a_factor_can_be_learned():
    C, x = torch.nn.Parameter(torch.tensor(2.0)) * A, random(4, 5)
    (factor,) = C.parameters()
    C(x).sum().backward()
    assert factor.grad.item() == pytest.approx(A(x).sum().item())


def test_the_adjoint_does_not_keep_its_operator_alive():
    M = tt.MatrixOperator([[1.0]])
    assert A.T.T is A
    M.T(torch.ones(1))
    reference = weakref.ref(M)
    gc.disable()
    try:
        del M
        assert reference() is None
    finally:
        gc.enable()


def test_scipy_solves_with_an_operator():
    b, S = random(3, 7), A.to_scipy()
    x = scipy.sparse.linalg.lsqr(S, b.flatten(), damp=0.7, atol=1e-12, btol=1e-12)[0]
    assert_close(torch.from_numpy(x).view(4, 5), tt.cgls(A, b, damping=0.7, iterations=40))
    assert_close(torch.from_numpy(S.T @ (1j * np.eye(21))), 1j * dense(A).T)
    assert_close(tt.mlem(from_scipy(S, (4, 5), (3, 7)), b), tt.mlem(A, b))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["damped", "flat", "scipy"])
def test_it_compiles_to_one_graph(name):
    torch.compiler.reset()
    C, x = CASES[name]()[0], random(4, 5).requires_grad_()
    y = torch.compile(lambda x: (C.T @ (2 * C))(x), fullgraph=True, backend="aot_eager")(x)
    assert_close(y, 2 * C.T(C(x)))
    assert_close(torch.autograd.grad(y, x, x.detach())[0], y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: A @ A, r"takes the shape \(4, 5\) and B gives \(3, 7\)"),
        (lambda: A + A.T, "shapes agree"),
        (lambda: A + 1, "unsupported operand"),
        (lambda: A * torch.ones(4, 5), r"A\(x\) to apply"),
        (lambda: A * A, "A @ B"),
        (lambda: torch.ones(4, 5) * A, "broadcast to the data's shape"),
        (lambda: float("nan") * A, "finite"),
        (lambda: A.T(torch.ones(7, 3)), "3 views of 7 bins"),
        (lambda: Stack([]), "one or more operators"),
        (lambda: Stack([A, CONE]), "same images"),
        (lambda: Stack([A, B]).join([torch.ones(3, 7)]), "2 operators"),
        (lambda: from_scipy(scipy.sparse.linalg.LinearOperator((2, 2), np.copy)), "rmatvec"),
        (lambda: from_scipy(A.to_scipy(), (4, 4)), "20 columns"),
        (lambda: tt.sirt(A.to_scipy(), torch.ones(21)), "from_scipy"),
    ],
)
def test_bad_arithmetic_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
