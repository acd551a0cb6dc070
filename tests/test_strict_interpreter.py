"""The checks that every kernel's test relies on find each fault that they are meant to."""

import pytest
import torch

triton = pytest.importorskip("triton")
tl = triton.language

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="with a GPU, the interpreter is not used")


@triton.jit
def copy(source, target, shift, stride, spread, AGAIN: tl.constexpr, BARRIER: tl.constexpr):
    lanes = tl.arange(0, 4)
    places = target + tl.program_id(0) * stride + lanes * spread
    tl.store(places, tl.load(source + tl.program_id(0) * 4 + lanes + shift))
    if BARRIER:
        tl.debug_barrier()
    if AGAIN:
        tl.store(places, 2 * tl.load(places))


def run(grid=(2,), shift=0, stride=4, spread=1, again=False, barrier=False, in_place=False):
    x = torch.arange(9.0)
    y = x if in_place else torch.zeros(9)
    copy[grid](x, y, shift, stride, spread, again, barrier)
    return y[:8].tolist()


def test_a_sound_kernel_runs(triton_device):
    assert run(shift=1) == list(range(1, 9))
    assert run(again=True, barrier=True, in_place=True) == list(range(0, 16, 2))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"shift": 2}, "outside the tensors"),
        ({"shift": -1}, "outside the tensors"),
        ({"stride": 6}, "outside the tensors"),
        ({"stride": 3}, "writes what another"),
        ({"shift": 1, "in_place": True}, "writes what another"),
        ({"spread": 0}, "different values in one place"),
        ({"again": True}, "no tl.debug_barrier"),
        ({"grid": (1, 2**16)}, "cannot launch"),
    ],
)
def test_a_fault_is_found(triton_device, fault, message):
    with pytest.raises(Exception, match=message):
        run(**fault)
