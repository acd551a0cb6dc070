"""A solver is one graph: for the compiler, and for CUDA, whose capture allows no wait and no upload."""

import gc
import math
import weakref
from contextlib import nullcontext

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchtomo as tt
from torchtomo.solvers import checks

ANGLES = torch.tensor([0.1, 1.2, 2.2])
DISTANCES = {"source_to_origin": 20, "source_to_detector": 25}
PLANE, SPACE = tt.Grid((4, 5), (1.0, 0.8)), tt.Grid((3, 4, 5))
ARC = tt.Projector(tt.FanBeam(ANGLES, 7, detector="arc", **DISTANCES), PLANE)
CONE = tt.Projector(tt.ConeBeam(ANGLES, 5, 7, roll=0.1, **DISTANCES), SPACE)
MASKS = {"support": torch.arange(5) > 0, "ignore": torch.arange(7) == 3}
CALLS = {
    "fbp": lambda b: tt.fbp(ARC, b, filter="hann"),
    "fdk": lambda b: tt.fbp(CONE, b),
    "sirt": lambda b: tt.sirt(CONE, b, iterations=2, x0=0.1, bounds=(0, None), **MASKS),
    "sart": lambda b: tt.sart(ARC, b, iterations=2, subsets=2, order="random", seed=1),
    "cgls": lambda b: tt.cgls(ARC, b, iterations=1, damping=0.1),
    "mlem": lambda b: tt.mlem(ARC, b, iterations=1, subsets=2),
    "tv": lambda b: tt.tv(ARC, b, iterations=2),
}


def readings(name):
    A = CONE if name in ("fdk", "sirt") else ARC
    return torch.rand(2, *A.data_shape, generator=torch.Generator().manual_seed(0))


def compiled(function, backend="eager"):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend)


@pytest.mark.parametrize("name", CALLS)
def test_a_solver_compiles_to_one_graph(name):
    b, function = readings(name), compiled(CALLS[name])
    for data in b, b.flip(-1):
        assert_close(function(data), CALLS[name](data))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fdk", "tv"])
def test_gradients_pass_through_a_compiled_solver(name):
    b = readings(name).requires_grad_()
    found, expected = (function(b).square().sum() for function in (compiled(CALLS[name], "aot_eager"), CALLS[name]))
    assert_close(torch.autograd.grad(found, b), torch.autograd.grad(expected, b))


def test_a_compiled_solver_notices_another_projector_and_bad_readings():
    b = readings("fbp")
    function = compiled(lambda A, B, b: tt.fbp(A, b) + 2 * tt.fbp(B, b))
    one, other = (tt.Projector(tt.ParallelBeam(ANGLES + turn, 7), PLANE) for turn in (0, 1))
    for A, B in (one, other), (other, one):
        assert_close(function(A, B, b), tt.fbp(A, b) + 2 * tt.fbp(B, b))
    with pytest.raises(RuntimeError, match="readings must be finite"):
        function(A, B, b * math.nan)


class Watching(TorchDispatchMode):
    """Notes each operation that brings a tensor from the host to the device."""

    def __init__(self):
        super().__init__()
        self.crossings = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        tensors = [one for one in torch.utils._pytree.tree_leaves(arguments) if isinstance(one, torch.Tensor)]
        result = operation(*arguments, **options or {})
        is_upload = getattr(result, "is_meta", False) and any(one.is_cpu for one in tensors)
        if operation.namespace == "aten" and is_upload:
            self.crossings.append(operation)
        return result


@pytest.mark.parametrize("name", CALLS)
def test_a_warm_solver_needs_no_values_while_it_is_captured(name, monkeypatch):
    """Tensors of the device "meta" have no values to wait for."""
    monkeypatch.setattr(checks, "is_capturing", lambda device: device.type == "meta")
    monkeypatch.setattr("torchtomo.solvers.detours.choose", lambda *_: "triton")
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    for mask in MASKS:
        monkeypatch.setitem(MASKS, mask, MASKS[mask].to("meta"))
    b = readings(name).to("meta")
    CALLS[name](b)
    with Watching() as warm:
        assert CALLS[name](b).is_meta
    assert set(warm.crossings) == set()


def test_what_is_kept_in_inference_serves_gradients_and_goes_with_its_projector():
    A, b = tt.Projector(ARC.beam, PLANE), readings("fbp")
    with torch.inference_mode():
        tt.fbp(A, b)
    tt.fbp(A, b.requires_grad_()).sum().backward()
    tt.sart(A, b, iterations=1)
    alive = weakref.ref(A)
    del A
    gc.collect()
    assert alive() is None
