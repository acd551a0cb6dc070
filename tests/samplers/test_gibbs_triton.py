"""Triton decides at import whether it interprets, so compilation runs in a process of its own: this file's."""

import itertools
import os
import subprocess
import sys

import pytest
import torch

import torchtomo as tt

gibbs_triton = pytest.importorskip("torchtomo.kernels.samplers.gibbs_triton")


@pytest.mark.slow
def test_the_sweep_makes_the_moves_of_the_tensor_form(device):
    if device.type == "cpu" and not gibbs_triton.interpreted():
        pytest.skip("Triton takes CPU tensors only in its interpreter")
    generator = torch.Generator().manual_seed(0)
    A = tt.Projector(tt.ParallelBeam([0.1, 1.2, 2.0], 7), tt.Grid((4, 5)))
    b = A(torch.rand(2, 4, 5, generator=generator)).to(device)
    every_option = {
        "levels": [0.0, 0.4, 1.0],
        "ray_weights": torch.rand(2, 3, 7, generator=generator),
        "label_energies": torch.rand(2, 3, 4, 5, generator=generator),
        "support": torch.rand(2, 4, 5, generator=generator) < 0.9,
        "tempering": [1, 2],
        "interior": 0.3,
        "x0": torch.zeros(4, 5),
        "noise": 2.0,
        "chains": 1,
    }
    volume = tt.MatrixOperator(A.to_sparse(), (2, 2, 5), A.data_shape)
    for operator, data, options in (
        (A, b[0].double(), {"chains": 2, "noise": 0.7, "neighbours": 4}),
        (A, b, every_option),
        (volume, b[0], {"chains": 1, "noise": 0.7, "smoothness": 0.1}),
    ):
        expected, found = (
            tt.gibbs(operator, data, iterations=2, backend=name, **options) for name in ("torch", "triton")
        )
        assert len(expected.labels.unique()) > 1
        assert torch.equal(found.labels, expected.labels)
        for field in "residual", "error", "evaluations", "accepted", "clock":
            torch.testing.assert_close(getattr(found._state, field), getattr(expected._state, field))


def test_cpu_tensors_are_refused_outside_the_interpreter(monkeypatch):
    monkeypatch.setattr(gibbs_triton, "interpreted", lambda: False)
    with pytest.raises(ValueError, match="GPU, or TRITON_INTERPRET"):
        tt.gibbs(tt.MatrixOperator(torch.eye(4), (2, 2), (4,)), torch.ones(4), iterations=1, backend="triton")


@pytest.mark.slow
def test_the_sweep_compiles_for_gpus(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True, timeout=600)
    assert result.stdout.splitlines() == ["80 ELF", "90 ELF", "gfx942 ELF"] * 2, result.stderr


def compile_for_gpus():
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    types = {"rays": "*i32", "candidates": "*i32", "images": "*u8"}
    types |= dict.fromkeys(
        ["starts", "counts", "keys", "clocks", "evaluations", "accepted", "times", "offsets"], "*i64"
    )
    types |= dict.fromkeys(
        ["weights", "norms", "residuals", "errors", "levels", "priors", "betas", "bonds", "reals"], "*fp64"
    )
    ones = dict.fromkeys(["weight_rows", "candidate_rows", "prior_rows"], 1)  # a launch turns these into constants
    variants = [
        ("*fp32", {"PRIOR": False, "ENTRIES": 16, "LEVELS": 2, "NEIGHBOURS": 8, **ones}, 1),
        ("*fp64", {"PRIOR": True, "ENTRIES": 512, "LEVELS": 4, "NEIGHBOURS": 32}, 4),
    ]
    targets = GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)
    for (values, constants, warps), target in itertools.product(variants, targets):
        known = types | {"values": values} | dict.fromkeys(constants, "constexpr")
        signature = {one.name: known.get(one.name, one.annotation_type) for one in gibbs_triton.sweep.params}
        kernel = triton.compile(ASTSource(gibbs_triton.sweep, signature, constants), target, {"num_warps": warps})
        print(target.arch, kernel.asm["cubin" if target.backend == "cuda" else "hsaco"][1:4].decode())


if __name__ == "__main__":
    compile_for_gpus()
