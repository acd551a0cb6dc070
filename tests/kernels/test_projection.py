"""The projectors' kernels against their definition, and what Triton's compiler makes of them.

The operators' contract test runs them too, through autograd and the compiler.
"""

import math
import weakref

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchtomo as tt
from torchtomo.kernels import dispatch
from torchtomo.kernels.projection import models
from torchtomo.kernels.projection.rays import Rays, arranged, is_arranged
from torchtomo.kernels.projection3d.joseph import TERMS
from torchtomo.operators import projection

tl = pytest.importorskip("triton.language")
from torchtomo.kernels import warps  # noqa: E402
from torchtomo.kernels.projection3d.gpu import passes  # noqa: E402

CPU, META = torch.device("cpu"), torch.device("meta")
DIAGONAL = torch.tensor([math.pi / 4], dtype=torch.float64)  # where rays are equally near to two axes
ANGLES = torch.cat([DIAGONAL, DIAGONAL * 2, DIAGONAL + 2.9])


def distances(origin):
    return {"source_to_origin": origin, "source_to_detector": 2 * origin}


def laminograph(elevation, n_rows, n_bins, angles=(0.7,)):
    """A cone that looks down on the volume, so many radians from the level."""
    turn, up, out = torch.tensor(angles, dtype=torch.float64), math.sin(elevation), math.cos(elevation)
    cos, sin, one = turn.cos(), turn.sin(), torch.ones_like(turn)
    source = 4 * max(n_rows, n_bins) * torch.stack([out * cos, out * sin, up * one], 1)
    steps = torch.stack([-sin, cos, 0 * one, up * cos, up * sin, -out * one], 1)
    return tt.VectorBeam3D(torch.cat([source, -source, 2 * steps], 1), n_rows, n_bins, "cone")


PLANES = {
    "parallel": (tt.ParallelBeam(ANGLES, 13), tt.Grid((6, 11))),
    "near fan with fine bins": (tt.FanBeam(ANGLES, 21, 0.7, offset=3.2, **distances(7)), tt.Grid((5, 9), 0.9)),
    "arc": (tt.FanBeam(ANGLES, 9, 3.0, detector="arc", **distances(9)), tt.Grid((7, 4), (0.8, 1.3), (0.4, -1))),
    "one of each": (tt.ParallelBeam([0.3], 1), tt.Grid((1, 1))),
}
SPACES = {
    "upright": (tt.ConeBeam(DIAGONAL, 11, 9, 1.7, **distances(8)), tt.Grid((10, 2, 5))),
    "fine rows": (tt.ConeBeam([1.4], 12, 3, 2.0, row_size=0.8, **distances(1e5)), tt.Grid((3, 1, 2))),
    "rolled helix": (
        tt.ConeBeam([0.2, 2.0, 3.6], 3, 5, 2.0, roll=0.1, tilt=0.1, rise=80, **distances(20)),
        tt.Grid((70, 1, 3), (0.7, 1.2, 1), (0.3, 0, 2)),
    ),
    "laminography": (laminograph(0.7, 6, 5), tt.Grid((3, 2, 5))),
    "one of each": (tt.ConeBeam([0.3], 1, 1, **distances(9)), tt.Grid((1, 1, 1))),
}


def rays_of(beam, grid, model=models.JOSEPH, terms=()):
    tracer = tt.Projector(beam, grid)._tracer
    return Rays(tracer._lines, tracer._detector, grid, (*terms, *beam.shape), model)


def check(rays, kernels, device, batch=1, dtype=torch.float32, layout=lambda x, _: x):
    product = projection._kernels(rays, kernels).prepare(rays, dtype, device)
    matrix = torch.from_numpy(projection.build_matrix(rays, "torch", torch.float64, CPU).toarray())
    generator = torch.Generator().manual_seed(0)
    for adjoint, shape, dense in (False, rays.grid.shape, matrix.T), (True, rays.data_shape, matrix):
        x = torch.randn(batch, *shape, generator=generator, dtype=dtype)
        expected, found = x.flatten(1).double() @ dense, product(layout(x.to(device), rays.grid.ndim), adjoint)
        assert expected.any()
        tolerance = (1e-5 if dtype == torch.float32 else 1e-12) * expected.abs().max()
        assert_close(found.cpu().reshape(batch, -1).double(), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("model", models.MODELS.values(), ids=models.MODELS)
@pytest.mark.parametrize("name", PLANES)
def test_images(name, model, triton_device):
    check(rays_of(*PLANES[name], model), "gpu", triton_device, batch=1 + 2 * (model % 2))


@pytest.mark.parametrize("name", SPACES)
def test_volumes(name, triton_device):
    check(rays_of(*SPACES[name]), "gpu", triton_device)


def test_the_cases_reach_each_kind_of_kernel_and_a_second_launch():
    found = {name: passes.describe(rays_of(*case), 1.0) for name, case in SPACES.items()}
    kinds = [found[name].kind for name in ("upright", "rolled helix", "laminography")]
    assert kinds == [passes.UPRIGHT, passes.LEANING, passes.STEEP]
    assert [len(found[name].labels) for name in ("upright", "laminography")] == [2, 3]


@pytest.mark.parametrize("kernels", ["cpu", "gpu"])
@pytest.mark.parametrize("model", [models.JOSEPH_BY_START, models.JOSEPH_BY_SLOPE])
def test_the_derivatives_of_images(model, kernels, triton_device):
    check(rays_of(*PLANES["arc"], model), kernels, triton_device, dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["cpu", "gpu"])
@pytest.mark.parametrize("name", ["upright", "laminography"])
def test_the_derivatives_of_volumes(name, kernels, triton_device):
    beam, grid = SPACES[name]
    rays = rays_of(beam.shifted(0.13, 0.21), grid, terms=(TERMS,))  # off the voxels' centres, where they jump
    check(rays, kernels, triton_device, dtype=torch.float64)


@pytest.mark.parametrize(
    ("case", "batch"), [(PLANES["parallel"], 37), pytest.param(SPACES["upright"], 2, marks=pytest.mark.slow)]
)
def test_with_the_tiles_of_a_gpu_and_long_offsets_in_its_layout(case, batch, triton_device, monkeypatch):
    monkeypatch.setattr(warps, "_INTERPRETED_LANES", 32)
    monkeypatch.setattr(warps, "index_type", lambda *_: tl.int64)
    monkeypatch.setattr("torchtomo.kernels.projection.gpu._FEWEST_READINGS", 0)
    check(rays_of(*case), "gpu", triton_device, batch, layout=arranged)


@pytest.mark.parametrize("case", [PLANES["parallel"], SPACES["fine rows"]])
def test_arranged_arrays_stay_so_and_are_not_copied(case, triton_device, launches):
    A, ndim = tt.Projector(*case, backend="triton"), case[1].ndim
    x = torch.rand(2, 1, *A.image_shape, generator=torch.Generator().manual_seed(0)).to(triton_device)
    turned = A.arranged(x)
    assert A.T.arranged(turned).data_ptr() == turned.data_ptr() != x.data_ptr()
    b = A(turned)
    result = A.T(b)
    assert launches
    assert is_arranged(b, ndim)
    assert is_arranged(result, ndim)
    assert A(x).is_contiguous()
    assert_close(result.cpu(), (exact := tt.Projector(*case, backend="torch")).T(exact(x.cpu())))
    assert exact.arranged(x) is x


def test_cpu_tensors_are_refused_outside_the_interpreter(monkeypatch):
    monkeypatch.setattr(dispatch, "is_interpreted", lambda: False)
    with pytest.raises(ValueError, match="needs GPU tensors"):
        tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid((2, 2)), backend="triton")(torch.ones(2, 2))


class Memory(TorchDispatchMode):
    """Counts the bytes of the tensors that are made meanwhile, for as long as they live."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if isinstance(result := function(*arguments, **(options or {})), torch.Tensor):
            self.sizes[result.untyped_storage()] = result.untyped_storage().nbytes()
            self.peak = max(self.peak, sum(self.sizes.values()))
        return result


@pytest.fixture
def requests(monkeypatch):
    """The launches that were asked for, as the number of programs and the arguments by name. None of them runs."""
    found = []

    def launcher(kernel, grid):
        def record(*values, **named):
            given = dict(zip(kernel.arg_names, values, strict=False)) | named
            found.append((*grid, {name: value for name, value in given.items() if not torch.is_tensor(value)}))

        return record

    monkeypatch.setattr("triton.runtime.jit.KernelInterface.__getitem__", launcher)
    return found


def cone(n, views, **options):
    return tt.ConeBeam(torch.arange(views) * 2 * math.pi / views, n, n, 2.0, **distances(2.0 * n), **options)


@pytest.mark.parametrize(
    ("beam", "batch"),
    [
        (cone(256, 12), 1),
        (cone(256, 720), 1),
        (laminograph(0.7, 256, 256, [0.7] * 720), 1),
        (tt.ParallelBeam(torch.arange(12) * 0.25, 256), 32),
    ],
)
def test_peak_memory(beam, batch, requests):
    rays = rays_of(beam, tt.Grid((256,) * beam.ndim))
    product = projection._kernels(rays, "gpu").prepare(rays, torch.float32, META)
    with Memory() as memory:
        x = torch.empty(batch, *rays.grid.shape, device=META)
        product(b := product(x, False), True)
    assert x.nbytes + b.nbytes < memory.peak <= 2.5 * (x.nbytes + b.nbytes)


def test_a_large_scan_gets_long_offsets(requests):
    for beam, shape in (cone(1420, 1200), (1, 1420, 1420, 1420)), (tt.ParallelBeam([0.0], 9), (2**9, 2**11, 2**11)):
        rays = rays_of(beam, tt.Grid(shape[1:]))
        product = projection._kernels(rays, "gpu").prepare(rays, torch.float32, META)
        requests.clear()
        product(product(torch.empty(shape, device=META), False), True)
        assert next(given["INDEX"] for _, given in requests if "INDEX" in given) == tl.int64
        counts = [value for programs, given in requests for value in (programs, *given.values())]
        assert max(count for count in counts if isinstance(count, int)) < 2**31


def launch_all():
    n, stack = 256, tt.ParallelBeam(torch.arange(64) * 0.05, 256)
    cases = [(beam, (), torch.float32, 1) for beam in (cone(n, 4), cone(n, 4, roll=0.03), laminograph(1.0, n, n))]
    cases += [(cone(1, 1), (), torch.bfloat16, 1), (laminograph(1.0, 9, 9), (TERMS,), torch.float64, 1)]
    calls = [(rays_of(beam, tt.Grid((beam.n_bins,) * 3), terms=terms), *rest) for beam, terms, *rest in cases]
    calls += [(rays_of(stack, tt.Grid((n, n)), models.LINE), torch.float32, 32)]
    calls += [(rays_of(*PLANES["arc"], models.STRIP), torch.float16, 5)]
    calls += [
        (rays_of(*PLANES["one of each"], model), torch.float32, 1) for model in (models.COUNT, models.JOSEPH_BY_START)
    ]
    for rays, dtype, batch in calls:
        product = projection._kernels(rays, "gpu").prepare(rays, dtype, CPU)
        product(product(torch.empty(batch, *rays.grid.shape, dtype=dtype), False), True)


@pytest.mark.slow
def test_they_compile_without_atomics_or_spills(compiled):
    kernels = compiled(launch_all, ["90", "gfx942"])
    names = {"transpose", "project", "back_project", "scale", "gather", "gather_terms"}
    assert {kernel.name for kernel in kernels} == names
    hopper = [kernel for kernel in kernels if kernel.arch == "90"]
    # The assembler of Triton 3.6 puts two words of the steep adjoint on the stack, to fit one more warp.
    assert sum(kernel.spilled for kernel in hopper) <= 8
    assert not [kernel.name for kernel in hopper if "atom." in kernel.ptx or "\tred." in kernel.ptx]
    assert not [kernel.name for kernel in hopper if kernel.crosswise and kernel.name != "gather_terms"]
    assert any("cvt.rn.bf16" in kernel.ptx for kernel in hopper)
    assert any("ld.global.v4" in kernel.ptx for kernel in hopper if kernel.name == "back_project")
