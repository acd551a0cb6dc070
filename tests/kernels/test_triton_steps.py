"""The phase field's step and the sweeps of ART and MART in Triton: in its interpreter, and compiled for GPUs."""

import itertools
import os
import subprocess
import sys

import pytest
import torch

import torchtomo as tt
from torchtomo.pipeline.automatic.prior import phase_field
from torchtomo.solvers.problem import Problem
from torchtomo.solvers.row_action import TorchRowAction, TritonRowAction

pytest.importorskip("triton")
from torchtomo.kernels import phase_field_triton
from torchtomo.kernels.solvers import sweeps_triton

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.mark.parametrize(
    ("shape", "levels", "has_extras"),
    [((17, 19), (0.0, 1.0), False), ((1, 7), (0.1, 0.4, 1.0), True), ((4, 5, 3), (0.0, 1.0), True)],
)
def test_the_step_of_a_phase_field_is_its_definition(shape, levels, has_extras):
    x, ahead, gradient, force = torch.rand(4, 2, 2, *shape, generator=torch.Generator().manual_seed(0)).to(DEVICE)
    extras = (force[0], (force[1] > 0.2).float()) if has_extras else (None, None)
    sizes = phase_field.StepSizes(0.1, 0.05, 0.04, 0.02, 0.1, 0.9)
    expected = phase_field.step(x, ahead, gradient, *extras, levels, len(shape), sizes)
    volumes = (None if part is None else part.view(-1, *(1, *shape)[-3:]) for part in (x, ahead, gradient, *extras))
    phase_field_triton.step(*volumes, x.new_tensor(levels), sizes)
    torch.testing.assert_close((x, gradient), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("multiply", [False, True])
def test_a_sweep_ray_by_ray_is_its_definition(multiply, dtype):
    A, random = tt.Projector(tt.ParallelBeam([0.0, 0.9], 9), tt.Grid((5, 6))), torch.Generator().manual_seed(0)
    truth, x, chance = torch.rand(3, 2, 5, 6, generator=random, dtype=dtype).to(DEVICE)
    problem = Problem(A, A(truth), bounds=(0.05, 0.8), ignore=torch.arange(9) == 4)
    turns = torch.randperm(18, generator=random), torch.rand(18, generator=random, dtype=torch.float64), chance > 0.2
    found, expected = (
        kind(problem, problem.b - 0.01, problem.b + 0.01, multiply=multiply).sweep(x, *turns)
        for kind in (TritonRowAction, TorchRowAction)
    )
    assert (expected - x).abs().max() > 0.1
    torch.testing.assert_close(found, expected)


@pytest.mark.slow
def test_both_compile_for_gpus(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True, timeout=600)
    assert result.stdout.splitlines() == ["80 ELF", "gfx942 ELF"] * 4, result.stderr


def compile_for_gpus():
    import triton
    import triton.language as tl
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    indices = {"masks": "*u8", "starts": "*i32", "columns": "*i32", "rays": "*i64"}
    ones = dict.fromkeys(["slices", "n_forces", "n_supports"], 1)  # a launch turns these into constants
    variants = [
        (phase_field_triton.advance, "*fp32", {"DEPTH": 0, "INDEX": tl.int32, "PIXELS": 256, **ones}),
        (phase_field_triton.advance, "*fp32", {"DEPTH": 2, "INDEX": tl.int64, "PIXELS": 256}),
        (sweeps_triton.sweep, "*fp32", {"MULTIPLY": True, "ENTRIES": 128}),
        (sweeps_triton.sweep, "*fp64", {"MULTIPLY": False, "ENTRIES": 16, "n_turns": 1}),
    ]
    targets = GPUTarget("cuda", 80, 32), GPUTarget("hip", "gfx942", 64)
    for (kernel, pointer, constants), target in itertools.product(variants, targets):
        kinds = {one.name: one.annotation_type or pointer for one in kernel.params}
        known = kinds | indices | dict.fromkeys(constants, "constexpr")
        compiled = triton.compile(
            ASTSource(kernel, {name: known[name] for name in kernel.arg_names}, constants), target
        )
        print(target.arch, compiled.asm["cubin" if target.backend == "cuda" else "hsaco"][1:4].decode())


if __name__ == "__main__":
    compile_for_gpus()
