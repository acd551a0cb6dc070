"""What every operator promises, for every beam, model and back end."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close

import torchtomo as tt

ANGLES = [0.0, 0.6, math.pi / 2, 4.0]
FAN = {"source_to_origin": 30.0, "source_to_detector": 45.0, "offset": 0.3}
BEAMS = {
    "parallel": tt.ParallelBeam(ANGLES, 7, 0.6, offset=0.2),
    "flat": tt.FanBeam(ANGLES, 7, 0.9, **FAN),
    "arc": tt.FanBeam(ANGLES, 7, 0.9, detector="arc", **FAN),
    "vectors": tt.VectorBeam([[1, -9, 0.2, 5, 0.9, 0.1], [8, 3, -4, -1, 0.2, -0.8], [-7, 7, 3, -3, 1, 1]], 7, "fan"),
    "cone": tt.ConeBeam(ANGLES, 3, 7, 0.9, row_offset=0.1, **FAN),
    "helix": tt.ConeBeam(ANGLES, 3, 7, 0.9, roll=0.1, tilt=-0.2, rise=1.0, **FAN),
    # Each view is walked along another axis.
    "vectors3d": tt.VectorBeam3D(
        [
            [0.2, 1, 0.3, 0, 0, 0.1, 0.6, 0, 0.1, 0, 0.1, -0.7],
            [1, 0.4, -0.5, 0.1, 0, 0, 0, 0.1, 0.5, 0, 0.8, 0],
            [0.3, -0.2, 1, 0, 0.2, 0, 0.5, 0.1, 0, -0.1, 0.9, 0],
        ],
        3,
        7,
        "parallel",
    ),
}
GRIDS = {2: tt.Grid((4, 5), 0.7), 3: tt.Grid((3, 4, 5), 0.7)}
# Triton's interpreter takes a fifth of a second for each product with the others.
SMALL = tt.ConeBeam([0.1, 0.3], 2, 4, 0.9, roll=0.1, **FAN), tt.Grid((2, 1, 3), 0.7), "joseph"
UNEVEN = {
    "vectors": tt.Grid((4, 5), (0.9, 0.7), (0.3, -0.2)),
    "helix": tt.Grid((3, 4, 5), (1.1, 0.5, 0.7), (0.3, 0, 0.1)),
}
CASES = [
    f"{name}-{model}-{backend}"
    for name, beam in BEAMS.items()
    for model in (("line", "strip", "joseph", "count") if beam.ndim == 2 else ("joseph",))
    for backend in ("torch", "numba", "triton")
]


def random(*shape, device="cpu", dtype=torch.float64):
    return torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=dtype).to(device)


def is_slow(case):
    """Triton's interpreter is slow, so the quick tests give it one case."""
    return case.endswith("triton") and case != "flat-line-triton"


def marked(cases):
    return [*(pytest.param(case, marks=[pytest.mark.slow] * is_slow(case)) for case in cases), "matrix"]


@pytest.fixture(params=marked(CASES))
def case(request, device):
    """An operator, and the same map as a dense tensor of shape (*data_shape, *image_shape)."""
    if request.param == "matrix":
        dense = random(28, 20) * (random(28, 20) > 0.5)
        A = tt.MatrixOperator(dense, (4, 5), (4, 7)).to(device)
    else:
        beam, model, backend = request.param.split("-")
        if backend == "numba" and device.type != "cpu":
            pytest.skip("Numba's kernels take CPU tensors")
        if backend == "triton" and request.getfixturevalue("triton_device").type != device.type:
            pytest.skip("Triton takes CPU tensors only in its interpreter")
        parts = SMALL if beam == "small" else (BEAMS[beam], UNEVEN.get(beam, GRIDS[BEAMS[beam].ndim]), model)
        A = tt.Projector(*parts, backend=backend)
        dense = tt.Projector(*parts, backend="torch").to_sparse(torch.float64).to_dense()
    return A, dense.reshape(*A.data_shape, *A.image_shape).to(device)


# Autograd, the compiler and the norm see a projector as one operation. They get each beam and back end, not all pairs.
each_beam_and_back_end = pytest.mark.parametrize(
    "case",
    marked(
        [case for case in CASES if case.startswith("flat-line") or case.endswith("joseph-numba")]
        + ["helix-joseph-torch", "small-joseph-triton"]
    ),
    indirect=True,
)


def matrix(dense):
    return dense.flatten(dense.ndim // 2).flatten(0, -2)


def forward(dense, x):
    return adjoint(dense.permute(torch.arange(dense.ndim).roll(dense.ndim // 2).tolist()), x)


def adjoint(dense, b):
    return torch.tensordot(b, dense.to(b), dense.ndim // 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_applies_its_matrix_and_the_transpose(case, device, dtype):
    A, dense = case
    x = random(2, 1, *A.image_shape, device=device, dtype=dtype)
    b = random(2, *A.data_shape, device=device, dtype=dtype)
    assert_close(A(x), forward(dense, x))
    assert_close(A.T(b), adjoint(dense, b))
    assert_close(A.to_sparse(dtype, device).to_dense(), matrix(dense).to(dtype))
    assert A(x[:0]).shape == (0, 1, *A.data_shape)


def test_dot_test(case, device):
    A, _ = case
    x, b = random(*A.image_shape, device=device), random(*A.data_shape, device=device)
    assert_close((A(x) * b).sum(), (x * A.T(b)).sum(), rtol=1e-13, atol=0)


def test_sums_and_subsets(case, device):
    A, dense = case
    assert_close(A.row_sums(torch.float64, device).flatten(), matrix(dense).sum(1))
    assert_close(A.column_sums(torch.float64, device).flatten(), matrix(dense).sum(0))
    x = random(*A.image_shape, device=device)
    assert_close(A.subset([2, 0])(x), forward(dense, x)[..., [2, 0], :])


@each_beam_and_back_end
def test_norm(case, device):
    A, dense = case
    largest = float(torch.linalg.matrix_norm(matrix(dense), 2))
    assert A.norm(tolerance=1e-3, device=device) == pytest.approx(largest, rel=2e-3)


@each_beam_and_back_end
def test_first_and_second_derivatives(case, device):
    A, _ = case
    x = random(*A.image_shape, device=device).requires_grad_()

    def function(x):
        return A.T(A(x).sin())

    assert gradcheck(function, x, fast_mode=True, nondet_tol=1e-12)
    assert gradgradcheck(function, x, fast_mode=True, nondet_tol=1e-12)


@pytest.mark.slow
@each_beam_and_back_end
def test_function_transforms(case, device):
    A, dense = case
    x, b = random(2, *A.image_shape, device=device).movedim(0, 1).contiguous(), random(*A.data_shape, 2, device=device)
    assert_close(torch.vmap(A, in_dims=1)(x), forward(dense, x.movedim(1, 0)))
    assert_close(torch.vmap(A.T, in_dims=-1)(b), adjoint(dense, b.movedim(-1, 0)))
    x, tangent = x.unbind(1)
    assert_close(torch.func.grad(lambda x: A(x).square().sum() / 2)(x), adjoint(dense, forward(dense, x)))
    assert_close(torch.func.jacrev(lambda x: A(x)[1, 1:3])(x), dense[1, 1:3])
    assert_close(torch.vmap(torch.func.grad(lambda x: A(x).sum()))(x[None])[0].flatten(), matrix(dense).sum(0))
    assert_close(torch.func.jvp(A, (x,), (tangent,))[1], forward(dense, tangent))
    with forward_ad.dual_level():
        assert_close(forward_ad.unpack_dual(A(forward_ad.make_dual(x, tangent))).tangent, forward(dense, tangent))


def check_compiled(A, dense, device, backend):
    torch.compiler.reset()
    x = random(2, *A.image_shape, device=device).requires_grad_()
    y = torch.compile(lambda x: A.T(A(x)), fullgraph=True, backend=backend)(x)
    assert_close(y, adjoint(dense, forward(dense, x)))
    assert_close(torch.autograd.grad(y, x, x.detach())[0], y)


@pytest.mark.slow
@each_beam_and_back_end
def test_compiles_to_one_graph(case, device):
    check_compiled(*case, device, "aot_eager")


@pytest.mark.slow
@pytest.mark.parametrize("case", ["flat-line-numba", "cone-joseph-numba", "matrix"], indirect=True)
def test_compiles_with_inductor(case, device):
    check_compiled(*case, device, "inductor")


def test_autocast_and_half_precision_sum_in_float32(case, device):
    A, dense = case
    x = random(3, *A.image_shape, device=device, dtype=torch.float32)
    with torch.autocast(device.type, torch.bfloat16):
        b = A(x)
    assert_close(b, forward(dense, x))
    for dtype in (torch.float16, torch.bfloat16):
        exact, eps = forward(dense, x.to(dtype).double()), torch.finfo(dtype).eps
        result = A(x.to(dtype))
        assert result.dtype == dtype
        # One rounding, at the end. Triton's interpreter cuts bfloat16 short, where a GPU rounds it.
        is_cut = dtype == torch.bfloat16 and getattr(A, "backend", None) == "triton" and device.type == "cpu"
        assert_close(result.double(), exact, rtol=(1 if is_cut else 0.51) * eps, atol=1e-6)


def test_transposed_strided_and_expanded_input(case, device):
    A, dense = case
    *slices, rows, cols = A.image_shape
    for x in (
        random(*slices, cols, rows, device=device).mT,
        random(*slices, 2 * rows, 3 * cols, device=device)[..., ::2, ::3],
        random(cols, device=device).expand(2, *A.image_shape),
    ):
        assert_close(A(x), forward(dense, x))
    for b in (random(*A.data_shape, device=device).mT.contiguous().mT, random(1, device=device).expand(A.data_shape)):
        assert_close(A.T(b), adjoint(dense, b))


def test_copies_after_first_use(case, device):
    A, dense = case
    x = random(*A.image_shape, device=device)
    A(x)
    file = io.BytesIO()
    torch.save(A, file)
    file.seek(0)
    loaded = copy.deepcopy(A)
    loaded.load_state_dict(A.state_dict())
    for twin in (pickle.loads(pickle.dumps(A)), torch.load(file, weights_only=False), loaded.to(device, torch.float64)):
        assert_close(twin(x), forward(dense, x))
