"""Each method ends at the optimum that defines it, as found by NumPy or SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear, minimize

import torchtomo as tt

RANDOM = np.random.default_rng(0)
TALL, READINGS = RANDOM.random((12, 5)) ** 3, RANDOM.random(12) + 0.2


@pytest.mark.parametrize("damping", [0, 0.7])
def test_cgls_solves_damped_least_squares_in_as_many_steps_as_unknowns(damping):
    expected = np.linalg.solve(TALL.T @ TALL + damping**2 * np.eye(5), TALL.T @ READINGS)
    for iterations in (5, 200):
        x = tt.cgls(tt.MatrixOperator(TALL), READINGS, iterations=iterations, damping=damping)
        np.testing.assert_allclose(x, expected, atol=1e-8)


def test_cgls_solves_bounded_least_squares():
    x = tt.cgls(tt.MatrixOperator(TALL), READINGS, iterations=40, bounds=(0.3, 0.5))
    np.testing.assert_allclose(x, lsq_linear(TALL, READINGS, (0.3, 0.5), "bvls").x, atol=1e-6)


def test_sirt_solves_least_squares_weighted_by_the_row_sums():
    signed = TALL - 0.1
    weights = np.abs(signed).sum(1) ** -0.5
    expected = np.linalg.lstsq(signed * weights[:, None], READINGS * weights)[0]
    np.testing.assert_allclose(tt.sirt(tt.MatrixOperator(signed), READINGS, iterations=600), expected, atol=1e-6)


@pytest.mark.parametrize("subsets", [1, 3])
def test_subsets_take_the_views_in_turn(subsets):
    additive, multiplicative = np.zeros(5), np.ones(5)
    for first in range(subsets):
        part, b = TALL[first::subsets], READINGS[first::subsets]
        additive += part.T @ ((b - part @ additive) / part.sum(1)) / part.sum(0)
        multiplicative *= part.T @ (b / (part @ multiplicative)) / part.sum(0)
    A = tt.MatrixOperator(TALL)
    np.testing.assert_allclose(tt.sart(A, READINGS, iterations=1, subsets=subsets), additive)
    np.testing.assert_allclose(tt.mlem(A, READINGS, iterations=1, subsets=subsets, x0=1), multiplicative)


def test_more_subsets_than_views_are_refused():
    with pytest.raises(ValueError, match="12 views, too few for 13 subsets"):
        tt.sart(tt.MatrixOperator(TALL), READINGS, subsets=13)


def test_mlem_maximises_the_poisson_likelihood():
    best = minimize(lambda x: (TALL @ x - READINGS * np.log(TALL @ x)).sum(), np.ones(5), bounds=[(1e-9, None)] * 5)
    np.testing.assert_allclose(tt.mlem(tt.MatrixOperator(TALL), READINGS, iterations=600), best.x, atol=1e-3)


def test_mart_finds_the_table_of_greatest_entropy():
    # With only its row and column sums known, that is their product.
    A = tt.Projector(tt.ParallelBeam([0, np.pi / 2], 4), tt.Grid((4, 4)))
    table = torch.rand(4, 4, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(tt.mart(A, A(table), iterations=40), table.sum(1).outer(table.sum(0)) / table.sum())


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2)])
def test_tv_minimises_its_objective(backend, shape):
    random = np.random.default_rng(1)
    matrix, weights = random.random((20, 12)) ** 4, random.random(20) + 0.5
    b = matrix @ random.random(12)

    def objective(x):
        image = x.reshape(shape)
        squares = sum(np.diff(image, axis=axis, append=image.take([-1], axis)) ** 2 for axis in range(len(shape)))
        return (weights * (matrix @ x - b) ** 2).sum() / 2 + 0.02 * np.sqrt(squares + 1e-12).sum()

    best = minimize(objective, random.random(12), bounds=[(0.2, 0.7)] * 12, method="SLSQP", tol=1e-12)
    A = tt.MatrixOperator(matrix, shape)
    x = tt.tv(A, b, weight=0.02, ray_weights=weights, bounds=(0.2, 0.7), iterations=600, backend=backend)
    np.testing.assert_allclose(x.flatten(), best.x, atol=1e-3)


def test_the_default_weight_of_tv_follows_the_units():
    def image(unit, scale):
        A = tt.Projector(tt.ParallelBeam(torch.arange(6) * np.pi / 6, 36, unit), tt.Grid((24, 24), unit))
        b = tt.simulation.crescent(10 * unit, scale / unit).project(A.beam)
        return tt.tv(A, tt.simulation.add_gaussian_noise(b, relative=0.05), iterations=50) * unit / scale

    torch.testing.assert_close(image(2**-10, 30), image(1, 1), atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", [(250, 300), (9, 90, 100), (5, 1, 1)])
def test_the_kernel_of_tv_agrees_with_plain_torch_on_any_number_of_threads(shape):
    A, threads = tt.operators.Identity(shape), torch.get_num_threads()
    b = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0))
    options = {"weight": torch.tensor([0.1, 0.3]), "iterations": 4, "support": b < 0.9, "bounds": (0.1, 0.7)}
    torch.set_num_threads(3)
    try:
        fast = tt.tv(A, b, backend="numba", **options)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(fast, tt.tv(A, b, backend="torch", **options))
