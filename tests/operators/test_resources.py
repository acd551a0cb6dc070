"""Processes, memory and sizes."""

import gc
import math
import subprocess
import sys
import weakref

import psutil
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchtomo as tt
from torchtomo.operators import projection, sparse


def projector(size, views, **options):
    return tt.Projector(tt.ParallelBeam(torch.arange(views) * math.pi / views, size), tt.Grid((size, size)), **options)


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_data_loader_workers(method):
    if method not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    A, images = projector(128, 200), torch.rand(2, 128, 128, generator=torch.Generator().manual_seed(0))
    expected = A(images)
    loader = DataLoader(
        images, batch_size=None, collate_fn=A, num_workers=1, multiprocessing_context=method, timeout=120
    )
    assert_close(torch.stack(list(loader)), expected)


def growth(step, count):
    """Return how many bytes the process gains in so many steps, once a tenth as many have settled it."""
    for _ in range(count // 10):
        step()
    gc.collect()
    before = psutil.Process().memory_info().rss
    for _ in range(count):
        step()
    return psutil.Process().memory_info().rss - before


def test_memory_stays_flat_in_training():
    A, x = projector(128, 8), torch.zeros(2, 128, 128, requires_grad=True)

    def step():
        x.data -= 1e-4 * torch.autograd.grad((A(x) - 1).square().sum(), x)[0]

    # An image kept in each step would be 65 MB.
    assert growth(step, 500) < 10e6


def test_memory_stays_flat_as_operators_come_and_go():
    # The tables of these projectors, if kept, would be 50 MB.
    assert growth(lambda: projector(64, 32)(torch.ones(64, 64)), 1000) < 10e6


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_dropped_projector_frees_what_it_derived(backend):
    A = projector(8, 4, backend=backend)
    A(torch.ones(8, 8))
    (runner,) = map(weakref.ref, projection._products[A._tracer._lines].values())
    del A
    assert runner() is None


def test_a_matrix_too_large_is_refused_before_it_is_built():
    A = projector(16384, 20000, backend="torch")
    with pytest.raises(MemoryError, match=r"about 6.\de\+12 weights in \d+.\d GB.*matrix-free"):
        A.to_sparse()


def test_wide_matrices_get_64_bit_indices():
    matrix = tt.Projector(tt.ParallelBeam([math.pi / 2], 1, offset=-24999.5), tt.Grid((50000, 50000))).to_sparse()
    assert matrix.col_indices().dtype == torch.int64
    assert torch.equal(matrix.col_indices(), torch.arange(49999 * 50000, 50000**2))
    assert sparse.to_scipy((matrix.crow_indices(), matrix.col_indices(), matrix.values()), 50000**2).sum() == 50000


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs pages that cost nothing until they are written")
def test_a_stack_of_more_than_2_to_the_31_pixels():
    if psutil.virtual_memory().total < 12e9:
        pytest.skip("needs 9 GB of address space")
    code = """
import numpy as np, torch, torchtomo as tt
x = np.zeros((3, 27000, 27000), np.float32)
x[-1, -1, 13500] = 7
A = tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid(x.shape[1:]))
print(A(torch.from_numpy(x)).flatten().tolist())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str([0.0] * 5 + [7.0])


@pytest.mark.slow
def test_a_first_projection_in_triton_imports_neither_numba_nor_scipys_solvers(triton_device):
    code = f"""
import sys, torch, torchtomo as tt
A = tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid((2, 2)), backend="triton")
cone = tt.ConeBeam([0.0], 2, 2, source_to_origin=9, source_to_detector=9)
C = tt.Projector(cone, tt.Grid((2, 2, 2)), backend="triton")
for one in A, C:
    one.T(one(torch.ones(one.image_shape, device="{triton_device}")))
print([name for name in ("numba", "scipy.linalg") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
