import math
from itertools import pairwise

import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import add_gaussian_noise, crescent, disc, foam, shells


def projector(views, size=48):
    return tt.Projector(tt.ParallelBeam(torch.arange(views) * math.pi / views, size * 3 // 2), tt.Grid((size, size)))


@pytest.mark.slow
def test_mart_ap_reaches_its_papers_result():
    beam = tt.FanBeam(torch.arange(9) * math.pi / 9, 240, 0.075, source_to_origin=100, source_to_detector=150)
    A, iron = tt.Projector(beam, tt.Grid((500, 500), 0.024)), shells(5.0, 0.42)
    b, truth = iron.project(beam), iron.image(A.grid) > 0
    wrong = ((tt.mart_ap(A, b, levels=[0.0001, 0.42]) > 0.21) != truth).float().mean()
    assert wrong < 0.01
    assert wrong < ((tt.mart(A, b, iterations=100) > 0.21) != truth).float().mean() / 3


@pytest.mark.parametrize("method", [tt.dart, tt.mart_ap])
def test_three_materials_beat_thresholded_sirt(method):
    A, phantom, levels = projector(6, 96), crescent(42.0, hollow=0.5), torch.tensor([0, 0.5, 1])
    b, truth = phantom.project(A.beam), phantom.image(A.grid)
    x, baseline = method(A, b, levels=levels), (2 * tt.sirt(A, b, bounds=(0, 1))).round() / 2
    assert torch.equal(x.unique(), levels)
    assert (x != truth).sum() < (baseline != truth).sum() * 0.75


def test_mart_ap_finds_each_slices_value_within_the_range():
    A, values = projector(9, 96), torch.tensor([0.88, 1.1, 1.5])
    b = values[:, None, None] * disc(40.0).project(A.beam)
    x = tt.mart_ap(A, b, levels=[0, 1], spread=[0, 0.15])
    assert x[:, 48, 48].tolist() == pytest.approx([0.88, 1.1, 1.15], rel=0.01)


def test_a_blur_along_edges_keeps_a_thin_gap_open():
    A, iron = projector(5, 160), shells(75.0, 1.0)
    b, truth = iron.project(A.beam), iron.image(A.grid)
    plain, along = tt.mart_ap(A, b), tt.mart_ap(A, b, along_edges=2, smoothing=0, sweeps=3)
    gap = (truth == 0) & (disc(60.0).image(A.grid) > 0) & (A.grid.centres()[0] > 52)
    assert along[gap].sum() < plain[gap].sum() * 0.7
    assert (along != truth).sum() < (plain != truth).sum()


def test_mart_ap_stops_when_its_mask_does():
    A, greys = projector(9), []
    b = disc(20.0).project(A.beam)
    tt.mart_ap(A, b, levels=[0.01, 1], iterations=999, callbacks=lambda step: greys.append(step.snapshots["grey"]))
    masks = [(grey == 0.01) + 2 * (grey == 1) for grey in greys]
    assert [torch.equal(*pair) for pair in pairwise(masks)] == [False] * (len(masks) - 2) + [True]


@pytest.mark.parametrize("levels", [[0, 1], [-1, 0.25, 1]])
def test_dart_finds_single_pixels_and_sharp_corners_and_then_stops(levels):
    A, history = projector(10), tt.History()
    labels = (foam(21.0, holes=6).image(A.grid) > 0) * (len(levels) - 1)
    labels[18:27, 20:29], labels[22, 24], labels[2, 3] = 1, 0, 1
    truth = torch.tensor(levels).float()[labels]
    assert torch.equal(tt.dart(A, A(truth), levels=levels, callbacks=[history]), truth)
    assert len(history.iterations) < 100


def test_darts_smoothing_calms_noise():
    A, phantom = projector(8), crescent(21.0)
    b, truth = add_gaussian_noise(phantom.project(A.beam), relative=0.1), phantom.image(A.grid)
    smooth, rough = ((tt.dart(A, b, levels=[0, 1], iterations=20, smoothing=s) != truth).sum() for s in (0.7, 0))
    assert smooth < rough * 0.75


def test_binary_sart_is_sart_cut_at_its_mean():
    A = projector(5)
    b = crescent(21.0).project(A.beam)
    grey = tt.sart(A, b, relaxation=1.9, order="random", bounds=(0, None), seed=3)
    assert torch.equal(tt.binary_sart(A, b, seed=3), (grey >= grey.mean()).float())


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (tt.mart_ap, {"levels": [-1, 1]}, "negative"),
        (tt.mart_ap, {"spread": 0.5}, "overlap"),
        (tt.mart_ap, {"spread": [0, 0, 0]}, "spread"),
        (tt.mart_ap, {"tolerance": 0.6}, "tolerance"),
        (tt.mart_ap, {"relaxation": 1.5}, "at most 1"),
        (tt.mart_ap, {"smoothing": 1e6}, "smoothing"),
        (tt.mart_ap, {"along_edges": -1}, "along_edges"),
        (tt.dart, {"smoothing": math.nan}, "smoothing"),
        (tt.dart, {"free_fraction": 10}, "free_fraction"),
        (tt.dart, {"sweeps": 0}, "sweeps"),
        (tt.dart, {"bounds": (2, 3)}, "nothing between"),
        (tt.binary_sart, {"levels": [0, 1, 2]}, "two levels"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    A = projector(2)
    with pytest.raises(ValueError, match=message):
        method(A, torch.ones(A.data_shape), **{"levels": [0, 1]} | options)


def test_dart_frees_the_voxels_on_both_sides_of_a_level_face():
    b, greys = torch.full((6, 4, 4), 0.1), []
    b[3:], b[0, 0, 0] = 0.9, 0.45
    options = {"iterations": 1, "free_fraction": 0, "callbacks": lambda step: greys.append(step.snapshots["grey"])}
    tt.dart(tt.operators.Identity(b.shape), b, **options)
    assert ((greys[0] > 0) & (greys[0] < 1)).sum((1, 2)).tolist() == [1, 0, 16, 16, 0, 0]


def test_dart_finds_a_hollow_volume_from_five_views():
    beam = tt.ConeBeam(torch.arange(5) * 2 * math.pi / 5, 26, 26, 1.5, source_to_origin=60, source_to_detector=90)
    A = tt.Projector(beam, tt.Grid((20, 20, 20)))
    truth = (tt.simulation.ball(9.0) + tt.simulation.ball(4.0, -1.0, centre=(2, 1, 3))).image(A.grid)
    assert torch.equal(tt.dart(A, A(truth)), truth)
