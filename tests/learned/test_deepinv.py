import pytest
import torch

import torchtomo as tt

pytestmark = pytest.mark.slow  # deepinv takes seconds to import


@pytest.fixture(params=["plane", "cone"])
def A(request, scanner):
    cone = tt.ConeBeam(torch.arange(5) * 1.3, 5, 6, 1.2, source_to_origin=20, source_to_detector=30)
    return scanner(8, 5) if request.param == "plane" else tt.Projector(cone, tt.Grid((4, 4, 4)))


def test_deepinv_solves_a_regularised_problem_as_a_dense_solve_does(A):
    optim = pytest.importorskip("deepinv.optim")
    physics, x = tt.learned.ProjectorPhysics(A, normalise=True), torch.rand(2, 1, *A.image_shape)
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


def test_deepinv_s_proximal_step_is_that_of_a_dense_solve(A):
    pytest.importorskip("deepinv")
    physics, matrix = tt.learned.ProjectorPhysics(A, max_iter=200, tol=1e-9), A.to_sparse(torch.float64).to_dense()
    z, y = (torch.rand(2, 1, *shape, dtype=torch.float64) for shape in (A.image_shape, A.data_shape))
    normal = matrix.T @ matrix + 0.5 * torch.eye(matrix.shape[1])
    expected = torch.linalg.solve(normal, (y.flatten(1) @ matrix + 0.5 * z.flatten(1)).T).T
    torch.testing.assert_close(physics.prox_l2(z, y, gamma=2.0).flatten(1), expected, atol=1e-5, rtol=0)


def test_deepinv_s_langevin_sampler_finds_a_gaussian_posterior(A):
    deepinv = pytest.importorskip("deepinv")
    physics, noise, step = tt.learned.ProjectorPhysics(A, normalise=True), 0.4, 0.1
    matrix = physics.scale * A.to_sparse().to_dense()
    y = physics.A(3 * torch.rand(1, 1, *A.image_shape))
    precision = matrix.T @ matrix / noise**2 + torch.eye(matrix.shape[1])
    sampler = deepinv.sampling.sampling_builder(
        "ULA",
        deepinv.optim.L2(sigma=noise),
        deepinv.optim.Tikhonov(),
        params_algo={"step_size": step, "alpha": 1.0, "sigma": 1.0},
        max_iter=200,
        burnin_ratio=0.2,
        thinning=4,
    )
    mean, variance = sampler.sample(y.expand(32, *y.shape[1:]), physics, seed=0)
    expected = torch.linalg.solve(precision, matrix.T @ y.flatten() / noise**2)
    assert (mean.mean(0).flatten() - expected).norm() < 0.08 * expected.norm()
    # Langevin steps of a finite size have this covariance, and not quite the posterior's.
    covariance = torch.linalg.inv(precision - step / 2 * precision @ precision)
    assert (variance.mean() + mean.var(0).mean()).item() == pytest.approx(covariance.diag().mean().item(), rel=0.05)


def test_deepinv_s_diffusion_sampler_fits_the_readings(A):
    deepinv = pytest.importorskip("deepinv")
    physics = tt.learned.ProjectorPhysics(A, normalise=True, noise_model=deepinv.physics.GaussianNoise(0.01))
    y = physics(torch.full((1, 1, *A.image_shape), 0.7))
    denoiser = deepinv.models.TVDenoiser(tau=0.2, rho=1.0, n_it_max=10)
    x = deepinv.sampling.DiffPIR(denoiser, deepinv.optim.L2(), sigma=0.01, max_iter=15)(y, physics, seed=1)
    assert (x - 0.7).abs().mean() < 0.03


def noisy_scan(dims):
    angles, phantom = torch.arange(9) * torch.pi / 4.5, (tt.simulation.disc, tt.simulation.ball)[dims - 2](7.0, 0.5)
    cone = tt.ConeBeam(angles, 20, 22, 1.5, source_to_origin=60, source_to_detector=90)
    A = tt.Projector(cone if dims == 3 else cone.central_fan(), tt.Grid((18,) * dims))
    return A, tt.simulation.add_gaussian_noise(phantom.project(A.beam), sigma=0.3), phantom.image(A.grid, oversample=2)


@pytest.mark.parametrize("method", ["pnp", "red"])
@pytest.mark.parametrize(("dims", "prior_dims"), [(2, None), (3, None), (3, 3)])
def test_a_deepinv_denoiser_is_a_prior(method, dims, prior_dims):
    denoiser = pytest.importorskip("deepinv.models").TVDenoiser(tau=0.2, rho=1.0, n_it_max=10)
    A, b, truth = noisy_scan(dims)
    with_it, without = (
        getattr(tt.learned, method)(A, b, prior=prior, prior_dims=prior_dims, iterations=15, x0=0)
        for prior in (denoiser, lambda x: x)
    )
    assert (with_it - truth).norm() < 0.8 * (without - truth).norm()


@pytest.mark.parametrize(("dims", "network_dims"), [(2, 2), (3, 2), (3, 3)])
def test_a_deepinv_network_can_be_trained_as_a_prior(dims, network_dims):
    models = pytest.importorskip("deepinv.models")
    network = models.DRUNet(1, 1, nc=(2, 2, 2, 2), nb=1, pretrained=None, dim=network_dims)
    A, b, truth = noisy_scan(dims)
    (tt.learned.pnp(A, b, prior=network, iterations=2) - truth).square().sum().backward()
    assert network.m_head.weight.grad.abs().sum() > 0


def test_reconstruct_takes_a_deepinv_denoiser():
    denoiser = pytest.importorskip("deepinv.models").MedianFilter(3)
    A, b, truth = noisy_scan(2)
    result = tt.reconstruct(tt.Scan(b, A.beam), grid=A.grid, prior=denoiser)
    assert (result.image.squeeze() - truth).norm() < 0.25 * truth.norm()
