"""The samplers on NVIDIA's GPUs: in numba-cuda's simulator, and compiled for a real one. Each needs its own process."""

import os
import subprocess
import sys
from contextlib import nullcontext
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchtomo as tt

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not find_spec("numba_cuda"), reason="needs the extra 'cuda'")]

DISCRETE = {"levels": [0, 0.5, 1], "evaluations": 40}
RUNS = {
    "part": (tt.part, DISCRETE),
    "random_search": (tt.random_search, DISCRETE),
    "metropolis": (tt.metropolis, {"evaluations": 40, "switch": 20}),
    "anneal": (tt.anneal, DISCRETE | {"smoothness": 0.1}),
    "gibbs": (tt.gibbs, {"levels": [0, 1], "iterations": 2, "switches": 0.5, "shifts": 0.5}),
}


def in_a_process(task, **environment):
    command = [sys.executable, __file__, task]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_in_the_simulator_the_chains_are_those_of_the_definition():
    assert in_a_process("simulate", NUMBA_ENABLE_CUDASIM="1", NUMBA_DISABLE_JIT="1") == list(RUNS)


def test_every_kernel_compiles_for_a_gpu():
    assert in_a_process("compile") == ["sm_80"] * 6


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_the_error_says_so():
    with pytest.raises(ValueError, match="needs an NVIDIA GPU"):
        tt.anneal(*scene(), evaluations=5, backend="cuda")


def scene():
    A = tt.Projector(tt.ParallelBeam([0.1, 1.1, 2.1], 7), tt.Grid((5, 5)), backend="torch")
    return A, 0.9 * A(tt.simulation.disc(1.6).image(A.grid))


def simulate():
    for name, (method, options) in RUNS.items():
        found, expected = (method(*scene(), chains=2, backend=one, **options) for one in ("cuda", "torch"))
        torch.testing.assert_close(found.images, expected.images)
        assert torch.equal(found.evaluations, expected.evaluations)
        assert found.images.std() > 0
        print(name)


def compile_():
    """Stop each launch at the kernel, and compile that for its arguments."""
    from numba import cuda
    from numba.cuda import dispatcher
    from numba.cuda.typing.typeof import typeof

    class Compiling:
        def __init__(self, function):
            self.function, self.compiled = function, False

        def __getitem__(self, sizes):
            return self.launch

        def launch(self, system, state, *rest):
            arguments = [plain(value) for value in (system, state, *rest)]
            if self.compiled != (kinds := tuple(map(typeof, arguments))):
                ptx, self.compiled = (
                    cuda.compile_ptx(self.function, kinds, cc=(8, 0), device=False, abi="numba")[0],
                    kinds,
                )
                assert ptx.partition(".entry")[2].partition(")")[0].count(".param") <= 512  # words, in 4 KB
                print(ptx.partition(".target")[2].split()[0])
            state.clock[:] = rest[-2]

    class Array(np.ndarray):
        copy_to_host = np.ndarray.copy

    def plain(value):
        if isinstance(value, tuple):
            return type(value)(*map(plain, value))
        assert isinstance(value, Array | int | float), "numba-cuda launches with nothing else that we use"
        return value.view(np.ndarray) if isinstance(value, Array) else value

    # Calls between kernels ask the driver which GPU there is.
    dispatcher.get_current_device = lambda: SimpleNamespace(compute_capability=(8, 0))
    cuda.jit, cuda.to_device, cuda.gpus = Compiling, lambda array: array.copy().view(Array), [nullcontext()]
    for name in "part", "metropolis", "anneal", "gibbs":
        RUNS[name][0](*scene(), backend="cuda", **RUNS[name][1])
    cone = tt.Projector(tt.ConeBeam([0.0, 1.0], 4, 4, source_to_origin=20, source_to_detector=30), tt.Grid((3, 3, 3)))
    tt.samplers.voxels._MOST_STORED = 0
    tt.anneal(cone, torch.ones(cone.data_shape), evaluations=5, backend="cuda")


if __name__ == "__main__":
    {"simulate": simulate, "compile": compile_}[sys.argv[1]]()
