"""The float32 kernels against the plain-torch definition and the ray-by-ray kernel, at the edges of their design."""

import math
import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.kernels.projection3d.cpu import sheets, tiled
from torchtomo.kernels.projection3d.reference import to_matrices, to_rays

ANGLES = [0.0, math.pi / 4, 1.9, math.pi, 4.0, 5.5]


def cone(n_rows, n_bins, bin_size=1.5, origin=100.0, angles=ANGLES, **options):
    distances = {"source_to_origin": origin, "source_to_detector": 1.5 * origin}
    return tt.ConeBeam(angles, n_rows, n_bins, bin_size, **distances, **options)


def as_parallel(beam):
    source, _, bin_step, row_step = beam.poses().unbind(1)
    return tt.VectorBeam3D(torch.cat([source, 0 * source, bin_step, row_step], 1), *beam.shape[::2], "parallel")


def kind(beam, grid):
    rays = to_rays(beam, grid).numpy(), to_matrices(beam, grid).numpy()
    return tiled.TiledProjector(*rays, grid.shape, beam.shape, grid.pixel_size).kind


def check(beam, grid, reference="numba"):
    A, exact = tt.Projector(beam, grid), tt.Projector(beam, grid, backend=reference)
    generator = torch.Generator().manual_seed(0)
    for ours, theirs, shape in (A, exact, grid.shape), (A.T, exact.T, beam.shape):
        x = torch.randn(shape, generator=generator)
        # Each sum may be off by some roundings of its terms, and of the positions that weight them.
        error, size = (ours(x) - theirs(x.double())).abs(), theirs(x.double().abs())
        assert (error <= 1e-5 * size + 2e-5 * size.max()).all()


CASES = {
    "rays a voxel apart": (cone(24, 40), (20, 21, 37), sheets.UPRIGHT),
    "exactly a voxel apart": (as_parallel(cone(35, 20, 1.0)), (35, 17, 16), sheets.UPRIGHT),
    "two rays a voxel": (as_parallel(cone(70, 9, 0.5)), (35, 5, 6), sheets.UPRIGHT),
    "a fine detector on a helix": (cone(150, 12, 0.4, rise=20.0), (50, 6, 7), sheets.UPRIGHT),
    "a coarse detector": (cone(40, 5, 9.5, 500.0), (200, 20, 20), sheets.UPRIGHT),
    "a source close by": (cone(20, 60, 1.5, 28.0), (16, 33, 35), sheets.UPRIGHT),
    "one voxel and one ray": (cone(1, 1), (1, 1, 1), sheets.UPRIGHT),
    "rows that miss": (cone(20, 9, row_offset=90.0), (5, 6, 7), sheets.UPRIGHT),
    "upside down": (cone(20, 18, roll=math.pi, row_offset=2.0), (17, 9, 18), sheets.UPRIGHT),
    "a slight roll": (cone(40, 30, roll=0.02), (37, 21, 35), sheets.LEANING),
    "a strong roll and tilt": (cone(70, 20, 0.6, roll=-0.3, tilt=0.2), (30, 9, 10), sheets.LEANING),
    "a tall, tilted detector": (cone(140, 5, 2.5, 400.0, tilt=0.05), (200, 6, 6), sheets.LEANING),
    "parallel and rolled": (as_parallel(cone(24, 20, 1.0, roll=0.1)), (20, 17, 18), sheets.LEANING),
    "on its side": (cone(9, 8, roll=math.pi / 2 - 0.2), (6, 7, 8), sheets.UNSUITABLE),
    "steep rays": (cone(9, 8, 5.0, 8.0), (12, 4, 4), sheets.UNSUITABLE),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_the_definition(name):
    beam, shape, expected = CASES[name]
    assert kind(beam, tt.Grid(shape)) == expected
    check(beam, tt.Grid(shape), "torch")


@given(st.integers(0, 2**32))
def test_agrees_with_the_general_kernel_anywhere(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(1, [200, 45, 45]).tolist())
    origin = math.hypot(*shape) * (0.51 + random.exponential(1.0))
    turns = dict(zip(["roll", "tilt"], random.choice([0, 0.02, 0.2], 2) * random.uniform(-1, 1, 2), strict=True))
    size = 1.5 * math.exp(random.normal(0, 0.6))
    moves = {"offset": random.normal(0, 5), "row_offset": random.normal(0, 10), "rise": random.choice([0, 20])}
    angles = [*random.uniform(0, 7, 2), random.integers(8) * math.pi / 4]
    beam = cone(*random.integers(1, [160, 50]).tolist(), size, origin + 10, angles, **turns, **moves)
    check(as_parallel(beam) if random.random() < 0.2 else beam, tt.Grid(shape))


def test_views_in_several_chunks(monkeypatch):
    monkeypatch.setattr(tiled, "_CHUNK_READINGS", 1)
    monkeypatch.setattr(tiled, "_MOST_KEPT_SHEETS", 0)
    check(cone(24, 40, rise=9.0), tt.Grid((17, 9, 37)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("roll", [0.0, 0.03])
def test_results_depend_neither_on_threads_nor_on_the_batch(roll, dtype):
    A = tt.Projector(cone(130, 40, origin=200.0, roll=roll, rise=30.0), tt.Grid((100, 40, 50)))
    x, threads = torch.rand(3, *A.image_shape, dtype=dtype), torch.get_num_threads()
    try:
        results = []
        for count, batch in (1, x[0]), (2, x[:1]), (3, x):
            torch.set_num_threads(count)
            b = A(batch)
            results.append((b.reshape(-1, *A.data_shape)[0], A.T(b).reshape(-1, *A.image_shape)[0]))
    finally:
        torch.set_num_threads(threads)
    for result in results[1:]:
        assert all(map(torch.equal, result, results[0]))


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these are x86 processors")
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx2,+fma"), ("nehalem", "+sse4.2")])
def test_on_other_processors(name, features):
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "definition and not side and not steep",
    ]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout
