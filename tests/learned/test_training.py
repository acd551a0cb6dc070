import subprocess
import sys

import pytest
import torch
from lightning import Trainer

import torchtomo as tt
from torchtomo import learned
from torchtomo.learned.optimiser import Muon

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning:lightning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def fit(module, data, steps, device="cpu"):
    """Train, and return the validation figures from before and after."""
    trainer = Trainer(accelerator=str(device), devices=1, max_steps=steps, **QUIET)
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    return before, trainer.validate(module, data, verbose=False)[0]


@pytest.mark.parametrize(
    ("make", "data"),
    [
        (lambda: learned.DenoiserTraining(learned.Denoiser((16,)), learning_rate=0.02), learned.NoisyImages(size=16)),
        (lambda: learned.ShapeTraining(learned.ShapePrior((16,)), learning_rate=0.02), learned.ShapeScans(size=32)),
    ],
    ids=["denoiser", "shapes"],
)
@pytest.mark.slow
def test_a_prior_learns(make, data, device):
    before, after = fit(make(), data, 40, device)
    assert after["validation/loss"] < before["validation/loss"] - 0.05


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: learned.FBPUNet((16, 16)), lambda: learned.PrimalDual(2, 8)])
def test_a_reconstruction_network_learns(scanner, make, device):
    A = scanner(24, 6)
    module = learned.ReconstructionTraining(make(), A, learning_rate=0.01)
    before, after = fit(module, learned.SimulatedScans(A), 40, device)
    assert after["validation/psnr_db"] > before["validation/psnr_db"] + 0.5


@pytest.mark.slow
def test_held_out_views_alone_improve_the_images(scanner, device):
    A = scanner(48, 16)
    scans = next(iter(learned.SimulatedScans(A, batch_size=30, photons=1e3).train_dataloader()))
    module = learned.ReconstructionTraining(learned.FBPUNet((16, 16)), A, held_out=0.2, learning_rate=0.01)
    fit(module, learned.MeasuredScans(scans["sinogram"][:20]), 100, device)
    b, truth = scans["sinogram"][20:], scans["image"][20:]
    assert tt.metrics.psnr(module(b), truth).mean() > tt.metrics.psnr(tt.fbp(A, b), truth).mean() + 1


@pytest.mark.slow
@pytest.mark.parametrize("held_out", [None, 0.2])
def test_a_network_learns_volumes_and_then_serves_as_a_method(held_out):
    beam = tt.ConeBeam(torch.arange(9) * 2 * torch.pi / 9, 14, 14, 2.0, source_to_origin=50, source_to_detector=100)
    A = tt.Projector(beam, tt.Grid((12, 12, 12)))
    data = tt.learned.SimulatedScans(A, batch_size=1, photons=300)
    scans = next(iter(tt.learned.SimulatedScans(A, batch_size=9, photons=300, seed=1).train_dataloader()))
    data = learned.MeasuredScans(scans["sinogram"][1:], batch_size=1) if held_out else data
    module = learned.ReconstructionTraining(learned.PrimalDual(1, 8, dims=3), A, held_out=held_out)
    b, truth = scans["sinogram"][0], scans["image"][0]
    before = tt.metrics.psnr(module(b), truth, dims=3)
    fit(module, data, 40)
    assert tt.metrics.psnr(module(b), truth, dims=3) > before + 0.5
    scan = tt.preprocess(tt.Scan(b, beam), find_axis=False, open_beam=False, outliers=False, rings=False, pad=True)
    torch.testing.assert_close(tt.reconstruct(scan, method=module, grid=A.grid).image, module(b))


def test_the_network_never_sees_the_views_that_it_must_predict(scanner):
    class Spy(learned.FBPUNet):
        def forward(self, A, b):
            shown.append(set(b[0, :, 0].tolist()))
            return 0 * super().forward(A, b)

    shown, b = [], torch.arange(1.0, 7)[None, :, None].expand(1, 6, 18)
    module = learned.ReconstructionTraining(Spy((4,)), scanner(), held_out=1 / 3)
    Trainer(accelerator="cpu", max_steps=5, limit_val_batches=0, **QUIET).fit(module, learned.MeasuredScans(b))
    assert {len(views) for views in shown} == {4}
    assert len(set(map(frozenset, shown))) > 1


def test_scans_without_images_need_held_out_views(scanner):
    module = learned.ReconstructionTraining(learned.FBPUNet((4,)), scanner())
    with pytest.raises(ValueError, match="held_out"):
        fit(module, learned.MeasuredScans(torch.ones(2, 6, 18)), 1)


DDP = """
import sys, torch, torchtomo as tt
from lightning import Callback, Trainer

class Record(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        record = {"image": batch["image"], "weights": module.state_dict()}
        torch.save(record, f"{trainer.global_rank}-{trainer.global_step}.pt")

A = tt.Projector(tt.ParallelBeam(torch.arange(4) * torch.pi / 4, 10), tt.Grid((8, 8)))
module = tt.learned.ReconstructionTraining(tt.learned.PrimalDual(1, 16), A)
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_steps=4, callbacks=[Record()])
trainer.fit(module, tt.learned.SimulatedScans(A, epoch_steps=2, workers=1))
"""


@pytest.mark.slow
def test_two_processes_see_different_scans_and_keep_the_same_weights(tmp_path):
    (tmp_path / "script.py").write_text(DDP)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=300)
    records = {path.stem: torch.load(path) for path in tmp_path.glob("*.pt")}
    assert len({float(record["image"].sum()) for record in records.values()}) == 8
    torch.testing.assert_close(records["0-3"]["weights"], records["1-3"]["weights"], atol=0, rtol=0)
    assert records["0-3"]["weights"]["network.primals.0.4.weight"].any()


def test_muon_steps_each_layer_along_its_own_orthogonalised_gradient():
    weights = [torch.zeros(16, 4, 3, 3, requires_grad=True) for _ in range(2)]
    for weight, size in zip(weights, (1, 1e-4), strict=True):
        weight.grad = size * torch.randn_like(weight)
    Muon(weights, lr=1.0).step()
    for weight in weights:
        u, _, v = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
        gains = u.T @ weight.detach().flatten(1) @ v.T / (-0.2 * 36**0.5)
        torch.testing.assert_close(gains, torch.eye(16), atol=0.35, rtol=0)  # five iterations come no closer


@pytest.mark.parametrize("kind", ["shapes", "reconstruction"])
def test_a_trainers_mixed_precision_gives_about_the_same_loss(scanner, kind):
    losses = []
    for precision in "32-true", "bf16-mixed":
        torch.manual_seed(0)
        if kind == "shapes":
            module, data = learned.ShapeTraining(learned.ShapePrior([4])), learned.ShapeScans("families", size=16)
        else:
            module = learned.ReconstructionTraining(learned.PrimalDual(1, 4), scanner())
            data = learned.SimulatedScans(scanner(), "families", batch_size=1)
        trainer = Trainer(accelerator="cpu", max_steps=2, limit_val_batches=0, precision=precision, **QUIET)
        trainer.fit(module, data)
        losses.append(float(trainer.callback_metrics["training/loss"]))
    assert losses[1] == pytest.approx(losses[0], rel=0.02)
