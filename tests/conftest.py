import inspect
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from torchtomo.kernels import dispatch

ROOT = Path(__file__).parent.parent
HAS_GPU = torch.cuda.is_available()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Without a GPU, Triton's kernels run in its interpreter.
if not HAS_GPU:
    os.environ.setdefault("TRITON_INTERPRET", "1")

if workers := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):
    torch.set_num_threads(max(1, torch.get_num_threads() // int(workers)))


@pytest.fixture(scope="session")
def data():
    """The folder of measured scans and public phantoms."""
    folder = Path(os.environ.get("TORCHTOMO_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        pytest.skip(f"the measured data are not in {folder}; set TORCHTOMO_DATA")
    return folder


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)] if HAS_GPU else ["cpu"])
def device(request):
    """The CPU, and also the GPU if there is one."""
    return torch.device(request.param)


@pytest.fixture
def card():
    """A real GPU, for what nothing else can show, such as the capture of a graph."""
    if not HAS_GPU:
        pytest.skip("torch finds no GPU")
    return torch.device("cuda", torch.cuda.current_device())


@pytest.fixture
def triton_device(request, monkeypatch):
    """Where Triton's kernels run: on the GPU, or else in the interpreter, which then refuses races and stray access."""
    pytest.importorskip("triton")
    if HAS_GPU:
        return request.getfixturevalue("card")
    runpy.run_path(str(ROOT / "tests" / "strict_interpreter.py"))["install"](monkeypatch)
    return torch.device("cpu")


@pytest.fixture
def launches(monkeypatch):
    """The names of the Triton kernels that have run so far. A right result alone may come from a fallback."""
    interface = pytest.importorskip("triton.runtime.jit").KernelInterface
    names, launcher = [], interface.__getitem__

    def recording(kernel, grid):
        def launch(*arguments, **options):
            result = launcher(kernel, grid)(*arguments, **options)
            names.append(kernel.fn.__name__)
            return result

        return launch

    monkeypatch.setattr(interface, "__getitem__", recording)
    return names


@pytest.fixture
def compiled():
    """Compile, in a new process, what a function at the top of a test file launches. Its tensors may be the CPU's.

    Each kernel comes back with its `name`, `arch` and bytes of `shared` memory, and for NVIDIA with its `registers`,
    its `spilled` bytes, its `ptx` and its count of `crosswise` loads.
    """
    pytest.importorskip("triton")

    def compile_for(function, architectures=("90",)):
        script = ROOT / "tests" / "ahead_of_time.py"
        command = [sys.executable, "-P", script, inspect.getfile(function), function.__name__, *architectures]
        done = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "0"}, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        kernels = [SimpleNamespace(**kernel) for kernel in json.loads(done.stdout.splitlines()[-1])]
        assert kernels, f"{function.__name__} launched no kernel"
        return kernels

    return compile_for


def pytest_configure(config):
    config.addinivalue_line("markers", "gpu: uses a GPU where there is one; `make test-gpu` runs it")
    config.addinivalue_line("markers", "papers: runs a paper's script; only `make test-papers` does")


def pytest_itemcollected(item):
    fixtures = getattr(item, "fixturenames", ())
    if "card" in fixtures or (HAS_GPU and "triton_device" in fixtures):
        item.add_marker("gpu")
    if item.get_closest_marker("gpu"):
        # A kernel that fails is replaced by other code, whose results would pass.
        item.add_marker(pytest.mark.filterwarnings("error:.* does not start on "))


@pytest.fixture(autouse=True)
def no_failed_kernels():
    """A failure is told of once, so one test's would hide the next one's."""
    dispatch.forget_failures()
