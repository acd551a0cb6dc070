"""Every public call gives the CPU's result on a device, and leaves it there."""

import ast
import re
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from calls import CALLS, Scene
from kinds import pretending
from torch.utils._pytree import tree_leaves

import torchtomo as tt


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_result_of_the_cpu(name, tmp_path_factory):
    expected = tree_leaves(CALLS[name](Scene("cpu", tmp_path_factory.mktemp("cpu"))))
    # As the default device, MPS gets any tensor that was made without naming one. Otherwise that stays on the CPU.
    for kind in "cuda", "mps":
        with pretending(kind) as device, deterministic() if kind == "cuda" else device:
            found = tree_leaves(CALLS[name](Scene(device, tmp_path_factory.mktemp(kind))))
        for ours, theirs in zip(found, expected, strict=True):
            if isinstance(theirs, torch.Tensor):
                assert (ours.device.type, ours.dtype) == (device.type, theirs.dtype)
                close = 2e-3 * float(theirs.detach().nan_to_num(0, 0).abs().max()) if theirs.is_floating_point() else 0
                torch.testing.assert_close(ours.cpu(), theirs, atol=close, rtol=0, equal_nan=True)
            else:
                assert ours == pytest.approx(theirs, rel=1e-3)


def test_phantoms_are_drawn_on_the_default_device(cuda):
    with cuda:
        images = tt.simulation.disc(2.0).image(tt.Grid((4, 4))), tt.simulation.blobs((8, 8), [0, 1])
        data = tt.simulation.disc(2.0).project(tt.ParallelBeam(torch.arange(3.0), 4))
    assert {tensor.device for tensor in (*images, data)} == {cuda}


def test_no_tensor_is_made_without_naming_its_device():
    """It would land on the default device, wherever that is."""
    makers = r"torch\.((as_)?tensor|arange|zeros|ones|empty|full|eye|(lin|log)space|"
    makers += r"rand\w*(?<!_like)|fft\.r?fftfreq|\w+_window)"
    found = [
        f"{path.name}:{call.lineno}"
        for path in Path(tt.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text()))
        if isinstance(call, ast.Call) and re.fullmatch(makers, ast.unparse(call.func))
        if "device" not in [keyword.arg for keyword in call.keywords]
    ]
    assert found == []
