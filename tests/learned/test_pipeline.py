import json

import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.learned.weights import SHIPPED
from torchtomo.pipeline.automatic import Calibration, segment


@pytest.fixture
def small(scanner):
    A, phantom = scanner(32, 6), tt.simulation.disc(14.0, 0.05) + tt.simulation.disc(5.0, -0.05, centre=(4.0, 2.0))
    return A, tt.simulation.add_poisson_noise(phantom.project(A.beam), 1e4), phantom.image(A.grid) > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_prior_removes_wrong_pixels_from_hardened_short_arcs():
    beam, grid = tt.ParallelBeam(torch.linspace(20, 50, 16).deg2rad(), 136), tt.Grid((128, 128))
    wrong = torch.zeros(2)
    for seed in 103, 113, 114:  # discs with many holes, whose shapes such an arc leaves in doubt
        fine = tt.learned.random_shapes(512, seed=seed)
        b = tt.simulation.harden(tt.Projector(beam, tt.Grid((512, 512), 0.25))(0.02 * fine), 0.2)
        scan = tt.Scan(tt.simulation.add_poisson_noise(b, 1e5), beam)
        truth = torch.nn.functional.avg_pool2d(fine[None], 4)[0] > 0.5
        without = tt.reconstruct(scan, materials=2, grid=grid, chains=2, smoothness=3, prior=False)
        with_it = tt.reconstruct(scan, materials=2, grid=grid, prior="learned", **without.report["estimates"], chains=2)
        wrong += torch.stack([(result.labels != truth).sum() for result in (without, with_it)])
    assert wrong[1] < 0.8 * wrong[0]


def test_a_slice_does_not_depend_on_its_batch_and_a_callable_is_used(small):
    (A, b, truth), calls = small, []
    options = {"calibration": Calibration((0, 0.05)), "noise": 0.015, "smoothness": 3, "iterations": 50, "chains": 2}
    options["prior"] = lambda features: calls.append(len(features)) or 8 * (features[:, :1] - 0.5)
    alone, both = segment(A, b, **options), segment(A, torch.stack([b.flip(-1), b]), **options)
    assert set(calls) == {2}
    assert torch.equal(alone.image, both.image[1])
    assert tt.metrics.mcc(alone.labels, truth) > 0.93


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_command_takes_a_path_and_reports_it(small, tmp_path, monkeypatch, method):
    A, b, truth = small
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", b)
    np.savetxt("angles.txt", A.beam.angles.rad2deg())
    prior = str(SHIPPED / "shapes.pt")
    line = f"reconstruct scan.npy --angles angles.txt --size 32 --levels 0,0.05 --method {method} --chains 2 -q -o out"
    assert main([*line.split(), "--no-log", "--prior", prior]) == 0
    assert json.loads((tmp_path / "out" / "report.json").read_text())["given"]["prior"] == prior
    assert tt.metrics.mcc(tt.Reconstruction.load("out").labels, truth) > 0.93


def test_without_materials_the_prior_is_a_denoiser(small):
    A, b, truth = small
    result = tt.reconstruct(tt.Scan(b, A.beam), grid=A.grid, prior="learned")
    assert result.report["settings"]["method"] == "pnp"
    assert tt.metrics.mcc(result.image > 0.025, truth) > 0.9
    again = tt.reconstruct(tt.Scan(b, A.beam), grid=A.grid, prior="learned", **result.report["estimates"])
    assert torch.equal(again.image, result.image)


def test_a_volume_is_not_resumed_with_a_network_that_has_changed(small, tmp_path):
    (A, b, _), network = small, tt.learned.FBPUNet([2])
    hook = network.register_forward_hook(lambda *_: 1 / 0 if next(calls) else None)
    scan, calls = tt.Scan(b.expand(17, -1, -1), A.beam), iter([0, 1])
    options = {"grid": tt.Grid((8, 8), 4.0), "method": network, "output": tmp_path / "out"}
    with pytest.raises(ZeroDivisionError):
        tt.reconstruct(scan, **options)
    hook.remove()
    network.unet.first.weight.data += 0.01
    with pytest.raises(FileExistsError, match="differs in its prior"):
        tt.reconstruct(scan, **options)


@pytest.mark.parametrize("in_file", [True, False])
def test_a_volume_is_not_resumed_with_a_prior_that_has_changed(small, tmp_path, in_file):
    (A, b, _), path, starts = small, tmp_path / "prior.pt", []

    def interrupt_the_second_chunk(step):
        starts.extend([step] * (step.iteration == 1))
        if len(starts) == 2:
            raise KeyboardInterrupt

    scan = tt.Scan(b.expand(17, -1, -1), A.beam)
    network = tt.learned.Denoiser([2])
    options = {"grid": tt.Grid((8, 8), 4.0), "prior": path if in_file else network, "weight": 0.1}
    options["output"] = tmp_path / "out"
    tt.learned.save_prior(network, path)
    with pytest.raises(KeyboardInterrupt):
        tt.reconstruct(scan, **options, callbacks=[interrupt_the_second_chunk])
    network.unet.first.weight.data += 0.01
    tt.learned.save_prior(network, path)
    with pytest.raises(FileExistsError, match="differs in its prior"):
        tt.reconstruct(scan, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"materials": 2, "prior": SHIPPED / "denoiser.pt"}, "'shapes' is needed"),
        ({"prior": SHIPPED / "shapes.pt"}, "'denoiser' is needed"),
        ({"materials": 2, "method": "gibbs", "prior": "learned", "label_energies": torch.zeros(2, 1, 1)}, "not both"),
        ({"method": "sirt", "prior": "learned"}, "no option 'prior'"),
    ],
)
def test_a_prior_that_does_not_suit_is_refused(small, options, message):
    with pytest.raises(ValueError, match=message):
        tt.reconstruct(tt.Scan(small[1], small[0].beam), **options)


class Dropping(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.dropout = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64)), torch.nn.Dropout()

    def forward(self, A, b):
        assert b.dtype == torch.float64
        return self.gain * self.dropout(tt.sirt(A, b, iterations=30))


def test_a_network_is_a_method_in_evaluation_mode(small, tmp_path):
    (A, b, truth), network = small, Dropping()
    scan, options = tt.Scan(b, A.beam), {"grid": A.grid, "materials": 2}
    result = tt.reconstruct(scan, method=network, output=tmp_path, **options)
    expected = tt.reconstruct(scan, method=tt.sirt, iterations=30, **options)
    torch.testing.assert_close(result.image, expected.image, atol=1e-5, rtol=0)
    assert (result.report["method"], expected.report["method"], network.dropout.training) == ("network", "sirt", True)
    assert tt.metrics.mcc(result.labels, truth) > 0.8


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (tt.learned.Denoiser([2]), TypeError, "as prior="),
        (torch.nn.Identity(), TypeError, r"network\(A, b\)"),
        (lambda A, b: b, ValueError, r"must return a tensor of \(1, 32, 32\)"),
        (3, ValueError, "or a network"),
    ],
)
def test_what_is_no_network_is_refused_as_a_method(small, method, error, message):
    with pytest.raises(error, match=message):
        tt.reconstruct(tt.Scan(small[1], small[0].beam), grid=small[0].grid, method=method)
