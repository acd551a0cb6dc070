import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchtomo as tt

GRID = tt.Grid((5, 6), 0.8)
X = torch.rand(5, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
B = torch.rand(3, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
VOLUME = torch.rand(4, 5, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(2))
RADIOGRAPHS = torch.rand(2, 3, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(3))
ANGLES = [0.3, 1.4, 4.2]
CONE = {
    "angles": ANGLES, "bin_size": 0.9, "source_to_origin": 11.0, "source_to_detector": 17.0, "offset": 0.23,
    "row_offset": -0.31, "roll": 0.1, "tilt": 0.2, "row_size": 1.3, "rise": 0.7, "height": 0.1,
}  # fmt: skip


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
    "cone": (lambda *values: tt.ConeBeam(n_rows=2, n_bins=7, **dict(zip(CONE, values, strict=True))), CONE.values()),
    # Each view is walked along another axis.
    "vectors3d": (
        lambda vectors: tt.VectorBeam3D(vectors.reshape(3, 12), 2, 7, "parallel"),
        [torch.eye(3)[torch.tensor([[0, 1, 1, 2], [1, 2, 2, 0], [2, 0, 0, 1]])].add(VOLUME[:3, :4, :3] / 3).tolist()],
    ),
}


def learnable(values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "backend"),
    [*((kind, "numba") for kind in BEAMS), ("flat", "torch"), ("vectors3d", "torch")],
)
def test_derivatives_match_finite_differences(kind, backend):
    make, values = BEAMS[kind]
    x, b = (X, B) if make(*learnable(values)).ndim == 2 else (VOLUME, RADIOGRAPHS)

    def function(x, *parameters):
        A = tt.Projector(make(*parameters), tt.Grid(x.shape, 0.8), "joseph", backend=backend)
        return A(x), A.T(b)

    inputs = [x.clone().requires_grad_(), *learnable(values)]
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flat", "vectors3d"])
def test_triton_gives_the_same_derivatives(kind, triton_device):
    make, values = BEAMS[kind]
    x, b = (X, B) if kind == "flat" else (VOLUME, RADIOGRAPHS)

    def gradients(backend, device):
        image, parameters = x.to(device, copy=True).requires_grad_(), learnable(values)
        A = tt.Projector(make(*parameters), tt.Grid(x.shape, 0.8), "joseph", backend=backend)
        loss = A(image).square().sum() + A.T(b.to(device)).square().sum()
        return torch.autograd.grad(loss, [image, *parameters])

    assert_close(gradients("triton", triton_device), gradients("numba", "cpu"), check_device=False)


def projector(offset, ndim):
    if ndim == 2:
        return tt.Projector(tt.ParallelBeam(ANGLES, 7, offset=offset), GRID, "joseph")
    return tt.Projector(tt.ConeBeam(n_rows=2, n_bins=7, **CONE | {"offset": offset}), tt.Grid(VOLUME.shape, 0.8))


def project(offset, x):
    return projector(offset, x.ndim)(x)


IMAGES = pytest.mark.parametrize("x", [X, VOLUME], ids=["2d", "3d"])


@IMAGES
def test_torch_func_reaches_the_geometry(x):
    offset = torch.tensor(0.23, dtype=torch.float64)
    expected = (project(0.23 + 1e-6, x) - project(0.23 - 1e-6, x)) / 2e-6
    assert_close(torch.func.jacrev(project)(offset, x), expected)
    assert_close(torch.func.jacfwd(project)(offset, x), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("x", "b"), [(X, B), (VOLUME, RADIOGRAPHS)], ids=["2d", "3d"])
def test_a_learnable_projector_compiles_to_one_graph(x, b):
    (offset,) = learnable([0.23])
    torch.compiler.reset()
    torch.compile(projector(offset, x.ndim), fullgraph=True, backend="aot_eager")(x).backward(b)
    assert_close(offset.grad, ((project(0.23 + 1e-6, x) - project(0.23 - 1e-6, x)) * b).sum() / 2e-6)


@IMAGES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_projector_follows_its_parameters(x, dtype):
    offset = torch.nn.Parameter(torch.tensor(0.25))
    A = projector(offset, x.ndim)
    assert_close(A(x.to(dtype)), project(0.25, x).to(dtype))
    with torch.no_grad():
        offset += 0.5
        assert_close(A(x.to(dtype)), project(0.75, x).to(dtype))
    assert_close(A.to_sparse(torch.float64) @ x.flatten(), project(0.75, x).flatten())


def test_other_models_refuse_a_learnable_beam():
    with pytest.raises(ValueError, match="only with model='joseph'"):
        tt.Projector(tt.ParallelBeam(*learnable([ANGLES]), 7), GRID)
