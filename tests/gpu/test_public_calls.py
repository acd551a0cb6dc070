"""The public calls on a card, the pipeline and training among them. Without one, tests/pretend runs the same list."""

import math
import runpy
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.pipeline.catalogue import METHODS

LISTED = runpy.run_path(str(Path(__file__).parents[1] / "pretend" / "calls.py"))
CALLS, Scene = LISTED["CALLS"], LISTED["Scene"]
BALL = tt.simulation.ball(24.0, 0.03, centre=(2, -1, 1)) + tt.simulation.ball(8.0, -0.03, centre=(8, 2, 6))


def cone_scan(views):
    beam = tt.ConeBeam(
        torch.arange(views) * math.tau / views, 64, 64, 2.0, source_to_origin=200, source_to_detector=400
    )
    return tt.Scan(tt.simulation.add_poisson_noise(BALL.project(beam), 1e5), beam)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_result_of_the_cpu(name, card, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    expected = tree_leaves(CALLS[name](Scene("cpu", tmp_path_factory.mktemp("cpu"))))
    with card:
        found = tree_leaves(CALLS[name](Scene(card, tmp_path_factory.mktemp("card"))))
    for ours, theirs in zip(found, expected, strict=True):
        if isinstance(theirs, torch.Tensor):
            assert (ours.device, ours.dtype, ours.shape) == (card, theirs.dtype, theirs.shape)
            ours, theirs = ours.detach().cpu().double(), theirs.detach().double()
            is_close = ours.isclose(theirs, 0, 2e-3 * float(theirs.nan_to_num(0, 0).abs().max()), equal_nan=True)
            # A card rounds in another order, which can tip the label of a pixel on an edge.
            assert is_close.double().mean() >= 0.98
        else:
            assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_segments_a_stack(method, card):
    beam, rod = tt.ParallelBeam(torch.arange(24) * math.pi / 24, 32), tt.simulation.disc(9.0, 0.02, centre=(2.0, 1.0))
    result = tt.reconstruct(
        tt.Scan(rod.project(beam).repeat(3, 1, 1), beam), method=method, levels=[0, 0.02], device=card
    )
    wrong = result.labels != (rod.image(result.grid, oversample=4, device=card) > 0.01)
    # All air would be 25% wrong. Random search is the baseline that is meant to be poor.
    assert wrong.float().mean() < (0.2 if method == "random_search" else 0.05)


def test_a_volume_is_segmented_from_few_views(card):
    result = tt.reconstruct(cone_scan(7), materials=2, device=card)
    assert tt.metrics.mcc(result.labels.flatten(1), BALL.image(result.volume_grid).flatten(1) > 0.015) > 0.97


def test_fdk_in_slabs_is_fdk_in_one_piece(card, tmp_path):
    scan = tt.preprocess(cone_scan(90), find_axis=False)
    result = tt.reconstruct(scan, method="fbp", output=tmp_path, memory="6MB", device=card)
    assert len(result.report["chunks"]) > 2
    expected = tt.fbp(tt.Projector(scan.beam, scan.default_grid()), scan.sinogram)
    torch.testing.assert_close(result.image.cpu(), expected)


@pytest.mark.parametrize("kind", ["denoiser", "shapes"])
def test_a_prior_that_was_trained_there_opens_on_the_cpu(kind, card, tmp_path):
    path = tt.learned.train(kind, tmp_path, steps=4, size=32, batch_size=2, widths=[16, 16], device=card)
    assert all(weight.is_cpu and weight.isfinite().all() for weight in tt.learned.load_prior(kind, path).parameters())


def test_the_check_passes(card, capsys):
    assert main(["check", "--device", str(card), "--seconds", "300"]) == 0, capsys.readouterr().out
