"""Every path through the CPU kernels against the plain-torch weights."""

import math
import os
import platform
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchtomo as tt
from torchtomo.kernels import permute
from torchtomo.kernels.projection.cpu import general, plan


def slow(model):
    """Large batches of this model need kernels of their own, which take long to compile."""
    return pytest.param(model, marks=pytest.mark.slow)


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def check(beam, grid, model, slices):
    reference = tt.Projector(beam, grid, model, backend="torch")
    x, b = random(slices, *grid.shape), random(slices, *beam.shape)
    both = reference(x.double()), reference.T(b.double())
    # Both adjoints are checked, whichever this processor would take.
    for tiled in (False, True):
        with mock.patch.object(plan, "_TILES_PAY", tiled):
            A = tt.Projector(beam, grid, model)
            results = A(x), A.T(b)
        for result, expected in zip(results, both, strict=True):
            assert_close(result.double(), expected, rtol=0, atol=3e-5 * float(expected.max()) + 1e-5 * grid.pixel_size)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    kind=st.sampled_from(["parallel", "flat", "arc"]),
    model=st.sampled_from(["line", "joseph", "strip", "count"]),
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    angles=st.lists(st.integers(-600, 600).map(lambda n: n / 97), min_size=1, max_size=3),
    n_bins=st.integers(1, 90),
    spacing=st.sampled_from([0.13, 0.5, 0.97, 1, 1.6, 3.9, 11]),
    offset=st.sampled_from([0, 0.5, -7.3, 40]),
    distance=st.sampled_from([1.02, 2, 4, 50]),
    unit=st.sampled_from([1, 2**-20, 2**10]),
    slices=st.sampled_from([1, 3, 4]),
)
@example("flat", "line", (64, 48), [0.3, 0.8], 90, 1, 0, 4, 1, 3)
@example("flat", "joseph", (33, 65), [0.8, 2.4], 90, 0.13, 0.5, 4, 1, 6)
@example("parallel", "line", (32, 32), [0.1, 2.0], 90, 0.5, 0, 4, 1, 1)
def test_any_geometry(kind, model, shape, angles, n_bins, spacing, offset, distance, unit, slices):
    angles, origin = [*angles, 0, math.pi / 2], distance * math.hypot(*shape) / 2
    if kind == "parallel":
        beam = tt.ParallelBeam(angles, n_bins, spacing * unit, offset * unit)
    else:
        # The fan stays within about 30° of its central ray.
        spacing, offset = min(spacing, 0.8 * origin / n_bins), min(max(offset, -origin / 8), origin / 8)
        distances = {"source_to_origin": origin * unit, "source_to_detector": origin * unit}
        beam = tt.FanBeam(angles, n_bins, spacing * unit, detector=kind, offset=offset * unit, **distances)
    check(beam, tt.Grid(shape, unit), model, slices)


def test_tilted_and_reversed_detectors():
    vectors = np.random.default_rng(0).normal(size=(12, 6)) * [1, 1, 5, 5, 1, 1]
    check(tt.VectorBeam(vectors, 60, "parallel"), tt.Grid((40, 33)), "line", 1)
    turn = np.exp(1j * np.arange(12.0))
    vectors = np.stack([200 * turn, -90 * turn + 9, 1.3 * (-1) ** np.arange(12) * (1j + 0.3) * turn], 1).view(float)
    check(tt.VectorBeam(vectors, 60, "fan"), tt.Grid((40, 33)), "line", 1)


@pytest.mark.parametrize("slices", [12, 16, 19, 32])
@pytest.mark.parametrize("model", ["line", "joseph", slow("strip"), slow("count")])
def test_large_batches(model, slices):
    beam = tt.FanBeam(torch.arange(16) / 3, 40, 1.9, source_to_origin=70, source_to_detector=100, offset=2.3)
    check(beam, tt.Grid((35, 50)), model, slices)


@pytest.mark.parametrize("model", ["line", "strip"])
def test_rays_in_chunks_that_are_not_kept(model, monkeypatch):
    monkeypatch.setattr(general, "_CHUNK_RAYS", 100)
    monkeypatch.setattr(plan, "_MOST_KEPT_RAYS", 100)
    check(tt.ParallelBeam(torch.arange(16) / 5, 40), tt.Grid((35, 50)), model, 2)


@pytest.mark.parametrize("slices", [1, 3, 8, 16])
@pytest.mark.parametrize("model", ["line", slow("strip")])
def test_threads_do_not_change_a_bit(model, slices):
    A, x = (
        tt.Projector(tt.ParallelBeam(torch.arange(300) / 90, 120), tt.Grid((130, 110)), model),
        random(slices, 130, 110),
    )
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(A.T(A(x)))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("model", ["line", "joseph"])
@pytest.mark.parametrize("detector", ["flat", "arc"])
def test_a_slice_does_not_depend_on_a_small_batch(detector, model, tiled):
    beam = tt.FanBeam(torch.arange(20) / 4, 50, source_to_origin=150, source_to_detector=160, detector=detector)
    x = random(11, 43, 37)
    x[1] = math.nan
    with mock.patch.object(plan, "_TILES_PAY", tiled):
        A = tt.Projector(beam, tt.Grid((43, 37)), model)
        alone = torch.stack([A.T(A(image)) for image in x])
    for slices in (2, 5, 11):
        assert_close(A.T(A(x[:slices])), alone[:slices], rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_older_processors(name, features):
    if features and not plan.CAN_PICK:
        pytest.skip("this processor has no AVX2")
    if features and permute.WIDTH == 8:
        pytest.skip("this processor has AVX2 only, so the other tests run the same kernels")
    code = f"""
import runpy
tests = runpy.run_path({__file__!r})
tests["test_tilted_and_reversed_detectors"]()
tests["test_a_slice_does_not_depend_on_a_small_batch"]("flat", "line", False)
from torchtomo.kernels.permute import CAN_PICK, WIDTH
assert (CAN_PICK, WIDTH) == ({bool(features)}, 8)
"""
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
