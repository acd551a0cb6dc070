"""Learned methods on a cone."""

import json

import numpy as np
import pytest
import tifffile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.learned.image_folder import ImageFolder

BEAM = tt.ConeBeam(torch.arange(7) * 2 * torch.pi / 7, 14, 18, 1.5, source_to_origin=60, source_to_detector=90)
A = tt.Projector(BEAM, tt.Grid((12, 14, 16)))
BALL = tt.simulation.ball(5.0, 0.5)


@pytest.mark.parametrize("method", ["pnp", "red"])
def test_a_denoiser_improves_on_least_squares(method):
    b, truth = tt.simulation.add_gaussian_noise(BALL.project(BEAM), sigma=0.2), BALL.image(A.grid, oversample=2)
    with torch.no_grad():
        volume = getattr(tt.learned, method)(A, b, iterations=9, x0=0)
    assert (volume - truth).norm() < 0.6 * (tt.cgls(A, b) - truth).norm()


def test_another_prior_sees_upright_slices_with_their_own_noise_level():
    seen = []

    def prior(x, sigma):
        seen.append((x.shape, sigma.unique_consecutive(return_counts=True)[1].tolist()))
        return x

    b = BALL.project(BEAM).expand(2, -1, -1, -1)
    tt.learned.pnp(A, b, prior=prior, weight=torch.tensor([1.0, 2.0]), iterations=2)
    assert seen[-1] == ((24, 1, 14, 16), [12, 12])


def test_a_prior_for_volumes_sees_them_whole():
    seen, network = [], torch.nn.Conv3d(1, 1, 1)
    network.register_forward_hook(lambda _, inputs, output: seen.append(output.shape))
    tt.learned.pnp(A, BALL.project(BEAM), prior=network, iterations=1)
    tt.learned.red(A, BALL.project(BEAM), prior=lambda x: network(x), prior_dims=3, iterations=1)
    assert seen == [(1, 1, 12, 14, 16)] * 2


def test_prior_dims_must_suit_the_prior_and_the_operator(scanner):
    with pytest.raises(ValueError, match="denoiser for volumes, but these are slices"):
        tt.learned.pnp(scanner(), torch.ones(6, 18), prior=tt.learned.Denoiser([4], dims=3))
    with pytest.raises(ValueError, match="A takes 2D images"):
        tt.learned.pnp(scanner(), torch.ones(6, 18), prior=torch.clone, prior_dims=3)


@pytest.mark.parametrize("dims", [2, 3])
def test_an_untrained_fbp_unet_returns_the_fdk(dims):
    b = BALL.project(BEAM).expand(2, -1, -1, -1)
    torch.testing.assert_close(tt.learned.FBPUNet((4, 8), dims=dims)(A, b), tt.fbp(A, b))


@pytest.mark.parametrize("dims", [2, 3])
def test_primal_dual_takes_volumes_and_keeps_those_of_a_batch_apart(dims):
    network, b = tt.learned.PrimalDual(1, 4, dims=dims), BALL.project(BEAM)
    for weight in network.parameters():
        weight.data += 0.05 * torch.randn_like(weight)
    volumes = network(A, torch.stack([b, b.flip(0).square()]))
    volumes.square().sum().backward()
    assert all(weight.grad.any() for weight in network.parameters())
    torch.testing.assert_close(volumes[0], network(A, b), atol=1e-3, rtol=0)


def test_a_network_for_volumes_refuses_slices(scanner):
    with pytest.raises(ValueError, match="dims=3, but A takes 2D images"):
        tt.learned.PrimalDual(1, 2, dims=3)(scanner(), torch.ones(6, 18))


@pytest.mark.parametrize("images", ["ellipses", "shapes"])
def test_simulated_scans_of_volumes_have_their_projections(images):
    batch = next(iter(tt.learned.SimulatedScans(A, images, photons=1e9, batch_size=2).train_dataloader()))
    assert batch["image"].shape == (2, 12, 14, 16)
    right, *mirrored = ((A(batch["image"].flip(axes)) - batch["sinogram"]).norm() for axes in ([], [1], [2], [3]))
    assert 0 < right < 0.5 * min(mirrored)


def test_the_shipped_denoiser_cleans_a_volume_better_than_its_slices():
    truth, denoiser = BALL.image(A.grid, oversample=2), tt.learned.load_prior("denoiser", dims=3)
    noisy = truth + 0.1 * torch.randn_like(truth)
    whole, by_slice = denoiser(noisy[None, None], 0.1)[0, 0], denoiser(noisy[:, None], 0.1)[:, 0]
    assert (whole - truth).std() < 0.9 * (by_slice - truth).std() < 0.05


def test_a_denoiser_for_volumes_is_trained_stored_and_used_whole(tmp_path):
    path = tt.learned.train("denoiser", tmp_path, dims=3, steps=2, size=12, batch_size=1, widths=[2])
    events = EventAccumulator(str(tmp_path / "logs")).Reload()
    assert {"validation/psnr_db", "validation/ssim"} <= set(events.Tags()["scalars"])
    assert events.Images("validation/truth_above_noisy_above_denoised")[0].width == 4 * (3 * 12 + 2) + 2
    b, network = BALL.project(BEAM), tt.learned.load_prior("denoiser", path)
    assert network.architecture == {"widths": [2], "dims": 3}
    options = {"iterations": 1, "x0": tt.fbp(A, b)}
    expected = tt.learned.pnp(A, b, prior=lambda x, sigma: network(x, sigma), prior_dims=3, **options)
    torch.testing.assert_close(tt.learned.pnp(A, b, prior=path, **options), expected)


def test_the_shipped_shape_prior_finds_a_ball_that_nearly_fills_the_grid_to_within_a_voxel():
    labels = tt.learned.label_energies(A, BALL.project(BEAM), levels=[0, 0.5], iterations=4).argmin(0)
    inner, outer = (tt.simulation.ball(radius).image(A.grid) > 0 for radius in (4.0, 6.0))
    assert labels[inner].all()
    assert not labels[~outer].any()


def test_a_shape_prior_must_have_the_axes_of_its_scan(tmp_path, scanner):
    with pytest.raises(ValueError, match=r"for slices, but these are volumes.*--dims 3"):
        tt.learned.label_energies(A, BALL.project(BEAM), prior=tt.learned.ShapePrior([4]))
    tt.learned.save_prior(tt.learned.ShapePrior([4], dims=3), tmp_path / "mine.pt")
    with pytest.raises(ValueError, match=r"mine.pt is a shape prior for volumes, but these are slices"):
        tt.learned.label_energies(scanner(), torch.ones(6, 18), prior=tmp_path / "mine.pt")


def test_a_folder_gives_whole_volumes_in_their_proportions(tmp_path):
    volume = np.zeros((4, 8, 16), np.uint8)
    volume[:, :, :8], volume[0, 0, 0] = 255, 51
    tifffile.imwrite(tmp_path / "part.tif", volume, photometric="minisblack")
    expected = torch.zeros(16, 16, 16)
    expected[6:10, 4:12] = torch.from_numpy(volume) / 255
    folder = ImageFolder(tmp_path, discrete=True, dims=3)
    assert torch.equal(folder(16, training=False), expected)
    assert folder(16, seed=1).any((1, 2)).nonzero()[:, 0].tolist() == [6, 7, 8, 9]  # it is turned upright
    np.save(tmp_path / "slice.npy", volume[0])
    with pytest.raises(ValueError, match=r"slice.npy is a single image"):
        ImageFolder(tmp_path, discrete=True, dims=3)


def test_small_volumes_get_true_gradients_in_bfloat16():
    torch.manual_seed(0)
    network, x = tt.learned.UNet(1, 1, widths=(32, 48), dims=3), torch.rand(2, 1, 8, 8, 8)
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.03)
    expected = torch.autograd.grad(network(x).square().sum(), network.decoders[1].inner.weight)[0]
    for _ in range(10):
        [torch.full((3**power,), torch.nan) for power in range(4, 12) for _ in range(10)]  # what the next tensors find
        with torch.autocast("cpu", torch.bfloat16):
            loss = network(x).square().sum()
        gradient = torch.autograd.grad(loss, network.decoders[1].inner.weight)[0]
        assert (gradient - expected).norm() < 0.2 * expected.norm()


@pytest.mark.slow
def test_the_command_tunes_the_prior_for_volumes_on_a_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("cube.npy", np.pad(np.ones((8, 8, 8)), 4))
    line = ["train", "shapes", "--images=.", "--start=learned", "--steps=3", "--size=8", "-o", "out", "-q"]
    assert main([*line, "--dims=3"]) == 0
    new, old = (tt.learned.load_prior("shapes", path, dims=3).unet.first.weight for path in ("out/prior.pt", None))
    assert 0 < (new - old).norm() < 0.2 * old.norm()
    assert json.loads((tmp_path / "out" / "training.json").read_text())["dims"] == 3
    assert main(line) != 0
    assert "dims=3" in capsys.readouterr().err


@pytest.mark.slow
def test_a_shape_prior_keeps_thin_struts_and_a_useless_one_is_dropped():
    beam = tt.ConeBeam(torch.arange(4) * torch.pi / 4, 40, 40, 2.0, source_to_origin=120, source_to_detector=240)
    part, grid = tt.simulation.lattice(19.0, 0.05, cells=2, seed=5), tt.Grid((40, 40, 40))
    scan, truth = tt.Scan(tt.simulation.add_poisson_noise(part.project(beam), 1e4), beam), part.image(grid) > 0
    options = {"grid": grid, "levels": [0, 0.05], "chains": 2, "iterations": 80}
    without, learned, useless = (
        (tt.reconstruct(scan, prior=prior, **options).labels != truth).sum()
        for prior in (False, "learned", lambda features: torch.full_like(features[:, :1], -9.0))
    )
    assert learned < 0.8 * without
    assert useless == without


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_shipped_prior_does_no_harm_to_a_volume_of_several_materials():
    beam = tt.ConeBeam(torch.arange(4) * torch.pi / 4, 32, 32, 2.0, source_to_origin=120, source_to_detector=240)
    ball, grid, levels = tt.simulation.ball, tt.Grid((32, 32, 32)), [0, 0.03, 0.05]
    part = ball(13.0, 0.05) + ball(10.0, -0.02, centre=(1.0, 0, -1.5)) + ball(3.0, -0.03, centre=(3.0, 2.0, 0))
    scan = tt.Scan(tt.simulation.add_poisson_noise(part.project(beam), 1e5), beam)
    truth = torch.bucketize(part.image(grid), torch.tensor([0.015, 0.04]))
    without, learned = (
        (tt.reconstruct(scan, prior=prior, grid=grid, levels=levels, chains=2, iterations=80).labels != truth).sum()
        for prior in (False, "learned")
    )
    assert learned <= 1.05 * without
