import pytest
import torch

import torchtomo as tt

pytestmark = pytest.mark.slow  # deepinv takes seconds to import


def test_deepinv_solves_a_regularised_problem_as_a_dense_solve_does(scanner):
    optim = pytest.importorskip("deepinv.optim")
    A = scanner(8, 5)
    physics, x = tt.learned.ProjectorPhysics(A, normalise=True), torch.rand(2, 1, 8, 8)
    matrix = A.to_sparse().to_dense()
    matrix = matrix / torch.linalg.matrix_norm(matrix, 2)
    expected = torch.linalg.solve(matrix.T @ matrix + 0.1 * torch.eye(64), matrix.T @ matrix @ x.flatten(1).T).T
    model = optim.PGD(data_fidelity=optim.L2(), prior=optim.Tikhonov(), lambda_reg=0.1, stepsize=1.0, max_iter=150)
    torch.testing.assert_close(model(physics(x), physics).flatten(1), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(physics.fbp(physics(x)), tt.fbp(A, A(x)))


def test_it_passes_deepinv_s_adjoint_test_and_takes_its_noise_models(scanner):
    deepinv = pytest.importorskip("deepinv")
    physics = tt.learned.ProjectorPhysics(scanner(32, 20), noise_model=deepinv.physics.GaussianNoise(0.5))
    x = torch.rand(1, 2, 32, 32)
    assert abs(physics.adjointness_test(x)) < 1e-3
    assert (physics(x) - physics.A(x)).std() == pytest.approx(0.5, rel=0.1)
