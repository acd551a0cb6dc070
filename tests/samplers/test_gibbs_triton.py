"""Triton decides at import whether it interprets, so the interpreter runs in a process of its own: this file's."""

import os
import subprocess
import sys
from importlib.util import find_spec

import pytest
import torch

import torchtomo as tt

pytestmark = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")


def compare_with_tensor_form(device):
    generator = torch.Generator().manual_seed(0)
    A = tt.Projector(tt.ParallelBeam([0.1, 1.2, 2.0], 7), tt.Grid((4, 5)))
    b = A(torch.rand(2, 4, 5, generator=generator)).to(device)
    every_option = {
        "levels": [0.0, 0.4, 1.0],
        "weights": torch.rand(2, 3, 7, generator=generator),
        "prior": torch.rand(2, 3, 4, 5, generator=generator),
        "support": torch.rand(2, 4, 5, generator=generator) < 0.9,
        "tempering": [1, 2],
        "interior": 0.3,
        "x0": torch.zeros(4, 5),
        "noise": 2.0,
        "chains": 1,
    }
    for data, options in (b[0].double(), {"chains": 2, "noise": 0.7, "neighbours": 4}), (b, every_option):
        expected, found = (tt.gibbs(A, data, iterations=3, backend=name, **options) for name in ("torch", "triton"))
        assert len(expected.labels.unique()) > 1
        assert torch.equal(found.labels, expected.labels)
        for field in "residual", "error", "evaluations", "accepted", "clock":
            torch.testing.assert_close(getattr(found._state, field), getattr(expected._state, field))


@pytest.mark.slow
def test_the_interpreted_sweep_makes_the_moves_of_the_tensor_form():
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True, timeout=600)
    assert result.stdout.strip() == "same moves", result.stderr


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_the_compiled_sweep_makes_the_moves_of_the_tensor_form():
    compare_with_tensor_form("cuda")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "binary"), [(("cuda", 80, 32), "cubin"), (("cuda", 90, 32), "cubin"), (("hip", "gfx942", 64), "hsaco")]
)
@pytest.mark.parametrize(("values", "prior"), [("*fp32", False), ("*fp64", True)])
def test_the_sweep_compiles_for_gpus(target, binary, values, prior, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchtomo.kernels.samplers.gibbs_triton import sweep

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    constants = {"PRIOR": prior, "ENTRIES": 64, "LEVELS": 4 if prior else 2}
    types = {"rays": "*i32", "candidates": "*i32", "images": "*u8", "values": values}
    types |= dict.fromkeys(["starts", "counts", "keys", "clocks", "evaluations", "accepted", "times"], "*i64")
    types |= dict.fromkeys(["weights", "norms", "residuals", "errors", "levels", "priors", "coldness", "reals"], "*fp64")
    signature = {name: "constexpr" if name in constants else types.get(name, "i32") for name in sweep.arg_names}
    kernel = triton.compile(ASTSource(sweep, signature, constants), GPUTarget(*target), {"num_warps": 1})
    assert kernel.asm[binary].startswith(b"\x7fELF")


def test_triton_on_the_cpu_says_what_it_needs():
    with pytest.raises(ValueError, match="GPU, or TRITON_INTERPRET"):
        tt.gibbs(tt.MatrixOperator(torch.eye(4), (2, 2), (4,)), torch.ones(4), backend="triton")


if __name__ == "__main__":
    compare_with_tensor_form("cpu")
    print("same moves")
