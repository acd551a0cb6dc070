import math

import numpy as np
import pytest
import torch
from skimage import metrics as peer

import torchtomo as tt
from torchtomo.metrics import projection_error, psnr, relative_mean_error, rmse, ssim


def peer_ssim(truth, image):
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": np.ptp(truth)}
    return peer.structural_similarity(truth, image, **options)


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (rmse, lambda truth, image: math.sqrt(peer.mean_squared_error(truth, image))),
        (psnr, lambda truth, image: peer.peak_signal_noise_ratio(truth, image, data_range=np.ptp(truth))),
        (ssim, peer_ssim),
    ],
)
def test_a_batch_agrees_with_scikit_image(ours, theirs, offset, device):
    truth = offset + tt.simulation.shepp_logan(16).image(tt.Grid((32, 41)))
    images = torch.stack([tt.simulation.add_gaussian_noise(truth, sigma=sigma) for sigma in (0.02, 0.3)])
    expected = [theirs(truth.double().numpy(), image.double().numpy()) for image in images]
    assert ours(images.to(device), truth).tolist() == pytest.approx(expected, rel=1e-4)


def test_unsigned_and_flipped_arrays_do_not_wrap_around():
    truth = np.array([[0, 200], [200, 200]], np.uint8)[::-1]
    assert relative_mean_error(np.full((2, 2), 100, np.uint8), truth).item() == pytest.approx(400 / 600)


@pytest.mark.parametrize("metric", [rmse, psnr, ssim, relative_mean_error])
def test_metrics_serve_as_losses(metric):
    image, truth = torch.rand(2, 11, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(lambda x: metric(x, truth), image.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("p", "error", "norm"), [(1, 7, 11), (2, 5, math.sqrt(61)), (math.inf, 4, 6)])
def test_projection_error_leaves_out_ignored_rays(p, error, norm):
    A = tt.MatrixOperator(torch.ones(3, 2), (1, 2), (3,))
    b, images = torch.tensor([5.0, math.nan, 6.0]), torch.stack([torch.ones(1, 2), torch.zeros(1, 2)])
    assert projection_error(A, b, images, norm=p, ignore=b.isnan()).tolist() == pytest.approx([error, norm])
    relative = projection_error(A, b, images, norm=p, ignore=b.isnan(), relative=True)
    assert relative.tolist() == pytest.approx([error / norm, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rmse(torch.ones(4, 4), torch.ones(4, 1)), r"same \(rows, cols\)"),
        (lambda: rmse(torch.ones(2, 4, 4), torch.ones(3, 4, 4)), "one reference for all"),
        (lambda: psnr(torch.eye(4), torch.ones(4, 4)), "Pass data_range"),
        (lambda: ssim(torch.eye(4), torch.eye(4)), "11 × 11"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_volume_is_one_image_if_asked():
    truth = tt.simulation.casting(8.0).image(tt.Grid((12, 16, 14)), dtype=torch.float64)
    image = tt.simulation.add_gaussian_noise(truth, sigma=0.2)
    batch, arrays = torch.stack([image, truth]), (truth.numpy(), image.numpy())
    assert rmse(batch, truth, dims=3).tolist() == pytest.approx([math.sqrt(peer.mean_squared_error(*arrays)), 0])
    assert psnr(image, truth, dims=3).item() == pytest.approx(peer.peak_signal_noise_ratio(*arrays, data_range=1))
    assert ssim(batch, truth, dims=3).tolist() == pytest.approx([peer_ssim(*arrays), 1])
    assert relative_mean_error(3 * truth, truth, dims=3).item() == pytest.approx(2)
    correlation = np.corrcoef((image > 0.5).flatten(), truth.flatten())[0, 1]
    assert tt.metrics.mcc(image > 0.5, truth, dims=3).item() == pytest.approx(correlation)
    assert rmse(image, truth).shape == (12,)
    with pytest.raises(ValueError, match=r"same \(slices, rows, cols\)"):
        rmse(image, truth[0], dims=3)


def test_a_results_volume_is_scored_whole_on_its_own_grid(tmp_path):
    beam = tt.ConeBeam(torch.arange(12) * torch.pi / 6, 14, 14, 2.0, source_to_origin=50, source_to_detector=100)
    ball = tt.simulation.ball(4.0)
    tt.reconstruct(tt.Scan(ball.project(beam), beam), method="fbp", grid=tt.Grid((12, 13, 13)), output=tmp_path)
    result = tt.Reconstruction.load(tmp_path)
    assert result.grid == tt.Grid((12, 13, 13))
    truth = ball.image(result.grid)
    assert tt.metrics.psnr(result.image, truth) == pytest.approx(-10 * (result.image - truth).square().mean().log10())
    assert tt.metrics.ssim(result.image, truth.numpy()) == tt.metrics.ssim(result.image.clone(), truth, dims=3)
    assert tt.metrics.psnr(result.image, truth, dims=2, data_range=1).shape == (12,)
    with pytest.raises(ValueError, match="dims=3 to score the slices as one volume"):
        tt.metrics.psnr(result.image.clone(), truth)
