"""The solvers with Triton's kernels, against the CPU's."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchtomo as tt
from torchtomo.operators import projection
from torchtomo.solvers import conveyor, fdk, out_of_core
from torchtomo.solvers.planar import PlanarFBP

ANGLES = torch.tensor([0.1, 1.2, 2.2])
DISTANCES = {"source_to_origin": 60, "source_to_detector": 75}
PLANE, SPACE = tt.Grid((4, 5), (1.0, 0.8), (0.5, -1.0)), tt.Grid((3, 2, 5), (1.5, 1.0, 0.8), (0.5, -1.0, 0.3))
FAN, CONE = tt.FanBeam(ANGLES, 7, **DISTANCES), tt.ConeBeam(ANGLES, 6, 7, **DISTANCES)


def readings(A, *batch):
    return torch.rand(*batch, *A.data_shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "beam",
    [
        tt.ParallelBeam(ANGLES, 7, offset=0.3),
        tt.FanBeam(ANGLES, 7, detector="arc", **DISTANCES),
        tt.ConeBeam(ANGLES, 6, 7, offset=1.5, row_offset=-1.0, roll=0.1, tilt=0.1, **DISTANCES),
        tt.ConeBeam(ANGLES, 7, 6, roll=1.5, **DISTANCES),
    ],
)
def test_fbp_and_its_gradient(triton_device, launches, beam):
    A = tt.Projector(beam, PLANE if beam.ndim == 2 else SPACE)
    b = readings(A, 2).requires_grad_()
    found, expected = tt.fbp(A, b.to(triton_device), backend="triton").cpu(), tt.fbp(A, b)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.square().sum(), b) for x in (found, expected)))
    assert launches == ["collect_pixels" if beam.ndim == 2 else "collect_voxels"]


@pytest.mark.parametrize(("beam", "grid"), [(FAN, PLANE), (CONE, SPACE)], ids=["plane", "space"])
@pytest.mark.parametrize(("method", "kernel"), [(tt.sirt, None), (tt.sart, "correct_pixels"), (tt.tv, "step_pixels")])
def test_no_iteration_turns_an_array(triton_device, launches, monkeypatch, method, kernel, beam, grid):
    A, given = tt.Projector(beam, grid, backend="triton"), []
    b, options = readings(A, 2), {"bounds": (0.05, 0.3), "support": torch.arange(5) > 0, "ignore": torch.arange(7) == 3}
    expected = method(tt.Projector(beam, grid), b, iterations=2, **options)

    def prepare(rays, backend, dtype, device, real=projection._prepare):
        """Without a GPU, the projector's own kernels would take most of the time."""
        return real(rays, backend if device.type != "cpu" else "numba", dtype, device)

    def multiply(A, x, adjoint, real=tt.Projector._multiply):
        given.append(A.arranged(x).data_ptr() == x.data_ptr())
        return real(A, x, adjoint)

    monkeypatch.setattr(projection, "_prepare", prepare)
    monkeypatch.setattr(tt.Projector, "_multiply", multiply)
    options |= {"backend": "triton"} if kernel else {}
    found = method(A, b.to(triton_device), iterations=2, callbacks=lambda step: step.last or given.clear(), **options)
    assert_close(found.cpu(), expected)
    assert found.is_contiguous()
    assert set(given) == {True}
    assert kernel is None or kernel in launches


TALL = tt.Grid((21, 5, 6), (1.1, 1.0, 1.0), (0.5, 0.0, 2.0))
TURN = torch.arange(18) * math.pi / 9
LEVEL = torch.stack([TURN.sin(), -TURN.cos(), 0 * TURN], 1), torch.zeros(18, 3)
LEVEL += torch.stack([TURN.cos(), TURN.sin(), 0 * TURN], 1), torch.tensor([0, 0, -0.9]).expand(18, 3)


@pytest.mark.parametrize(
    "beam",
    [
        tt.ConeBeam(TURN, 36, 12, offset=1.5, roll=0.1, **DISTANCES),
        tt.ConeBeam(TURN, 12, 36, roll=1.5, **DISTANCES),
        tt.VectorBeam3D(torch.cat(LEVEL, 1), 36, 12, "parallel"),
    ],
)
def test_a_volume_that_does_not_fit_goes_through_in_slabs(device, monkeypatch, beam):
    A, heights = tt.Projector(beam, TALL), []
    b, ignore = readings(A, 2), torch.zeros(A.data_shape, dtype=torch.bool)
    ignore[3:9], ignore[:, 5], ignore[10, :, 4] = True, True, True
    expected = tt.fbp(A, b, ignore=ignore)

    def download(self, result, target, real=conveyor.Conveyor.download):
        heights.append(target.shape[1])
        real(self, result, target)

    monkeypatch.setattr(conveyor.Conveyor, "download", download)
    monkeypatch.setattr(conveyor, "_PIECE", 100)
    monkeypatch.setattr(out_of_core, "free_memory", lambda device: expected.nbytes)
    for name in "_FILTERED", "_KEPT", "_ON_DEVICE":
        monkeypatch.setattr(fdk, name, 2**13)
    with torch.inference_mode():
        assert_close(out_of_core.volume_in_slabs(beam, TALL, b, ignore, "ramp", None, device), expected)
    assert heights == [5, 5, 5, 5, 1]


def test_a_stack_goes_through_in_pieces(device, monkeypatch):
    A, ignore = tt.Projector(FAN, PLANE), torch.arange(21).view(3, 7) == 10
    b, fbp = readings(A, 5, 1), PlanarFBP(FAN, (0, 0), PLANE, "ramp", torch.empty(0, device=device))
    monkeypatch.setattr(out_of_core, "_PIECE", 50)
    assert_close(out_of_core.stack_in_pieces(fbp, PLANE, b, ignore, None, device), tt.fbp(A, b, ignore=ignore))


def test_copies_keep_their_order_beside_long_kernels(card, monkeypatch):
    beam = tt.ConeBeam(torch.arange(360) * math.pi / 180, 192, 192, source_to_origin=800, source_to_detector=900)
    A = tt.Projector(beam, beam.default_grid())
    b = readings(A)
    monkeypatch.setattr(out_of_core, "free_memory", lambda device: 2**24)
    monkeypatch.setattr(fdk, "_ON_DEVICE", 2**19)
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_close(tt.fbp(A, b, device=card), tt.fbp(A, b.to(card)).cpu(), atol=1e-4, rtol=0)


def test_a_device_that_is_not_there_is_refused():
    A = tt.Projector(FAN, PLANE)
    assert_close(tt.fbp(A, readings(A), device="cpu"), tt.fbp(A, readings(A)))
    with pytest.raises(ValueError, match="cannot be used"):
        tt.fbp(A, readings(A), device="cuda:99")
