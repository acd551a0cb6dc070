"""The Triton kernel. The operators' contract test runs it too, for every beam."""

import json
import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchtomo as tt

gpu = pytest.importorskip("torchtomo.kernels.projection.gpu")


@pytest.mark.parametrize("model", ["line", "joseph"])
def test_several_programs_a_slice_and_rays_that_miss(model, device):
    if device.type == "cpu" and not gpu.interpreted():
        pytest.skip("Triton takes CPU tensors only in its interpreter")
    beam = tt.FanBeam(torch.arange(7) * 0.9, 45, source_to_origin=25, source_to_detector=50, offset=3.2)
    A, reference = (tt.Projector(beam, tt.Grid((9, 14), 0.9), model, backend=name) for name in ("triton", "torch"))
    x = torch.rand(2, 9, 14, generator=torch.Generator().manual_seed(0)).to(device)
    b = reference(x) + 1
    assert_close(A(x) + 1, b)
    assert_close(A.T(b), reference.T(b))


def test_cpu_tensors_are_refused_outside_the_interpreter(monkeypatch):
    monkeypatch.setattr(gpu, "interpreted", lambda: False)
    with pytest.raises(ValueError, match="needs GPU tensors"):
        tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid((2, 2)), backend="triton")(torch.ones(2, 2))


COMPILE = """
import itertools, json, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from torchtomo.kernels.projection import gpu, models

found = {}
targets = [GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)]
variants = [(models.LINE, "fp32", {}), (models.JOSEPH, "fp64", {})]
# At a launch, Triton turns a size of 1 into a constant.
variants.append((models.JOSEPH_BY_SLOPE, "fp32", dict.fromkeys(["n_rays", "n_bins", "rows", "cols"], 1)))
for target, (model, dtype, sizes), adjoint in itertools.product(targets, variants, (False, True)):
    constants = {"MODEL": model, "ADJOINT": adjoint, "RAYS": gpu.RAYS, **sizes}
    counts = [one.annotation_type for one in gpu.walk.params[4:8]]
    types = dict(zip(gpu.walk.arg_names, [f"*{dtype}"] * 2 + ["*fp64"] * 2 + counts))
    source = ASTSource(gpu.walk, types | dict.fromkeys(constants, "constexpr"), constants)
    kernel = triton.compile(source, target=target)
    binary = kernel.asm["cubin" if target.backend == "cuda" else "hsaco"]
    found.setdefault(target.arch, []).append(binary[1:4].decode())
print(json.dumps(found))
"""


@pytest.mark.slow
def test_compiles_for_nvidia_and_amd(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    found = json.loads(subprocess.check_output([sys.executable, "-c", COMPILE], env=environment))
    assert found == {arch: ["ELF"] * 6 for arch in ("80", "90", "gfx942")}
