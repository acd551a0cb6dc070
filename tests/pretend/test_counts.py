"""Launches and waits for the host, which are the same in every run."""

import math

import numpy as np
import pytest
import torch
from backend import counting
from calls import Scene

import torchtomo as tt
from torchtomo.kernels import dispatch
from torchtomo.kernels.samplers.costs import CHAINS_PER_CORE
from torchtomo.learned.families import TRAINED, grey_objects
from torchtomo.simulation import add_poisson_noise, disc_with_holes, harden
from torchtomo.solvers.row_action import SLICES_PER_CORE

LEVELS = [0, 0.25]


def scanned(size, views=8):
    A = tt.Projector(tt.ParallelBeam(torch.arange(views) * math.pi / views, size), tt.Grid((size, size)))
    return A, add_poisson_noise(disc_with_holes(0.45 * size, 8 / size).project(A.beam), 1e5).abs()


def of_more(run, fewer, more):
    """Return the counts that `run(more)` has beyond those of `run(fewer)`."""
    run(fewer)
    with counting() as before:
        run(fewer)
    with counting() as after:
        run(more)
    after.subtract(before)
    return after


@pytest.mark.parametrize("chains", [8, CHAINS_PER_CORE])
@pytest.mark.parametrize("method", [tt.part, tt.random_search, tt.metropolis, tt.anneal, tt.gibbs])
def test_further_sweeps_of_a_sampler_leave_the_chains_where_they_are(cuda, method, chains):
    A, b = scanned(32)
    name, unit = ("iterations", 1) if method is tt.gibbs else ("evaluations", 32 * 32)
    options = {"chains": chains} | ({} if method is tt.metropolis else {"levels": LEVELS})
    with counting() as whole:
        method(A, b.to(cuda), **options, **{name: unit})
    assert (whole["advance_chains"] > 0) == (chains == CHAINS_PER_CORE)
    counts = of_more(lambda sweeps: method(A, b.to(cuda), **options, **{name: sweeps * unit}), 1, 2)
    assert counts["launches"] <= 10
    assert counts["waits"] <= 1
    assert counts["bytes"] < 32 * 32


@pytest.mark.parametrize("slices", [1, SLICES_PER_CORE])
@pytest.mark.parametrize("method", [tt.art, tt.mart])
def test_a_sweep_ray_by_ray_takes_a_few_launches_and_no_wait(cuda, method, slices):
    A, b = scanned(64)
    counts = of_more(lambda iterations: method(A, b.expand(slices, -1, -1).to(cuda), iterations=iterations), 1, 2)
    assert (counts["kernels"], counts["waits"]) == (slices > 1, 0)
    assert counts["launches"] <= 5


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("name", ["sirt", "sart", "cgls", "tv", "mlem", "dart", "mart_ap", "binary_sart"])
def test_no_iteration_of_a_solver_waits(request, kind, name):
    A, b = scanned(32, 4)
    b = b.expand(SLICES_PER_CORE, -1, -1).to(request.getfixturevalue(kind))
    options = {"levels": LEVELS} if name in ("dart", "mart_ap", "binary_sart") else {}
    assert of_more(lambda iterations: getattr(tt, name)(A, b, iterations=iterations, **options), 2, 5)["waits"] == 0


@pytest.mark.parametrize("space", [False, True])
@pytest.mark.parametrize("name", ["projector", "fbp", "sirt", "sart", "cgls", "mlem", "tv"])
def test_a_call_that_is_captured_neither_waits_nor_copies_nor_leaves_the_gpu(cuda, name, space, monkeypatch):
    scene, options = Scene(cuda, None), {} if name in ("projector", "fbp") else {"iterations": 2}
    A, b = (scene.C, scene.c.abs()) if space else (scene.A, scene.b.abs().repeat(3, 1, 1))
    method = (lambda A, b: A(A.T(b))) if name == "projector" else getattr(tt, name)
    method(A, b, **options)
    monkeypatch.setattr("torchtomo.solvers.checks.is_capturing", lambda device: True)
    with counting() as counts, dispatch.recording() as detours:
        method(A, b, **options)
    assert (counts["waits"], counts["copies"], detours, counts["kernels"] > 0) == (0, 0, [], True)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_matrix_is_uploaded_once_and_again_when_it_changes(request, kind):
    A, x = tt.MatrixOperator(torch.eye(3)), torch.ones(3, device=request.getfixturevalue(kind))
    assert of_more(lambda calls: [A(x) for _ in range(calls)], 1, 3)["copies"] == 0
    A.values.mul_(2)
    assert A(x).tolist() == [2, 2, 2]


def test_a_slice_of_the_automatic_method(cuda):
    A, b = scanned(160)
    scan = tt.Scan(harden(b, 0.05), A.beam)
    with counting() as counts:
        result = tt.reconstruct(scan, materials=2, device=cuda)
    assert counts["launches"] <= 40_000
    assert counts["waits"] <= 100
    assert tt.metrics.mcc(result.labels, disc_with_holes(0.45 * 160).image(A.grid) > 0) > 0.99


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("family", TRAINED)
def test_objects_are_drawn_without_a_wait_in_launches_that_do_not_grow_with_the_batch(cuda, family, dims):
    found = []
    for count in 2, 16:
        with counting() as counts:
            grey_objects(count, 4, dims, np.random.default_rng(0), cuda, family)
        found.append((counts["launches"], counts["waits"]))
    assert found[0][1] == found[1][1] == 0
    assert found[1][0] < 1.05 * found[0][0]
