import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchtomo as tt

GRID = tt.Grid((5, 6), 0.8)
X = torch.rand(5, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
B = torch.rand(3, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
ANGLES = [0.3, 1.4, 4.2]


def fan(detector):
    return lambda angles, offset, origin, distance: tt.FanBeam(
        angles, 7, source_to_origin=origin, source_to_detector=distance, detector=detector, offset=offset
    )


BEAMS = {
    "parallel": (lambda angles, offset, size: tt.ParallelBeam(angles, 7, size, offset), [ANGLES, 0.23, 0.9]),
    "flat": (fan("flat"), [ANGLES, 0.23, 11.0, 17.0]),
    "arc": (fan("arc"), [ANGLES, 0.23, 11.0, 17.0]),
    "vectors": (
        lambda vectors: tt.VectorBeam(vectors, 7, "fan"),
        [[[1, -9, 0.2, 5, 0.9, 0.1], [8, 3, -4, -1, 0.2, -0.8], [-7, 8, 3, -3, 1, 1.1]]],
    ),
}


def learnable(values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.parametrize(
    ("kind", "backend"), [*((kind, "numba") for kind in BEAMS), ("flat", "torch"), ("flat", "triton")]
)
def test_derivatives_match_finite_differences(kind, backend):
    if backend == "triton" and not pytest.importorskip("torchtomo.kernels.projection.gpu").interpreted():
        pytest.skip("Triton takes CPU tensors only in its interpreter")
    make, values = BEAMS[kind]

    def function(x, *parameters):
        A = tt.Projector(make(*parameters), GRID, "joseph", backend=backend)
        return A(x), A.T(B)

    inputs = [X.clone().requires_grad_(), *learnable(values)]
    assert gradcheck(function, inputs, fast_mode=True)
    assert backend == "triton" or gradgradcheck(function, inputs, fast_mode=True)


def project(offset, x=X):
    return tt.Projector(tt.ParallelBeam(ANGLES, 7, offset=offset), GRID, "joseph")(x)


def test_torch_func_reaches_the_geometry():
    offset = torch.tensor(0.23, dtype=torch.float64)
    expected = (project(0.23 + 1e-6) - project(0.23 - 1e-6)) / 2e-6
    assert_close(torch.func.jacrev(project)(offset), expected)
    assert_close(torch.func.jacfwd(project)(offset), expected)


@pytest.mark.slow
def test_a_learnable_projector_compiles_to_one_graph():
    (offset,) = learnable([0.23])
    A = tt.Projector(tt.ParallelBeam(ANGLES, 7, offset=offset), GRID, "joseph")
    torch.compiler.reset()
    torch.compile(A, fullgraph=True, backend="aot_eager")(X).backward(B)
    assert_close(offset.grad, ((project(0.23 + 1e-6) - project(0.23 - 1e-6)) * B).sum() / 2e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_projector_follows_its_parameters(dtype):
    offset = torch.nn.Parameter(torch.tensor(0.25))
    A = tt.Projector(tt.ParallelBeam(ANGLES, 7, offset=offset), GRID, "joseph")
    assert_close(A(X.to(dtype)), project(0.25).to(dtype))
    with torch.no_grad():
        offset += 0.5
        assert_close(A(X.to(dtype)), project(0.75).to(dtype))
    assert_close(A.to_sparse(torch.float64) @ X.flatten(), project(0.75).flatten())


def test_other_models_refuse_a_learnable_beam():
    with pytest.raises(ValueError, match="only with model='joseph'"):
        tt.Projector(tt.ParallelBeam(*learnable([ANGLES]), 7), GRID)
