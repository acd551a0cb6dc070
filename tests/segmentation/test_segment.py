import json
import math
import sys

import pytest
import torch

import torchtomo as tt
from torchtomo.pipeline.automatic import Calibration, segment
from torchtomo.simulation import Ellipse, Phantom, add_gaussian_noise, add_poisson_noise, disc, disc_with_holes, harden

SIZE = 64
GRID = tt.Grid((SIZE, SIZE))
HOLES = disc_with_holes(28.0, 0.04, holes=4, seed=1)
QUICK = {"iterations": 200, "chains": 2, "smoothness": 3.0, "blur": 0.0, "discreteness": 1.0}


def parallel(views, arc=math.pi, offset=0.0):
    return tt.ParallelBeam(torch.arange(views) * arc / views, SIZE + 8, offset=offset)


def scan(phantom, beam, hardening=0.0, photons=1e5, seed=0):
    return tt.Projector(beam, GRID), add_poisson_noise(harden(phantom.project(beam), hardening), photons, seed=seed)


def labels_of(phantom):
    return phantom.image(GRID).mul(1e4).round().unique(return_inverse=True)[1]


def score(found, phantom):
    return float(tt.metrics.mcc(found.labels, labels_of(phantom)))


@pytest.fixture(scope="module")
def hardened():
    A, b = scan(HOLES, parallel(8), hardening=0.3)
    return A, b + 0.03, segment(A, b + 0.03, materials=2)


def test_a_hardened_scan_with_an_offset_is_segmented(hardened):
    found = hardened[2]
    assert score(found, HOLES) > 0.97
    assert found.warnings == ()
    assert found.labels.dtype == torch.uint8


def test_the_curve_recovers_path_lengths_to_a_pixel(hardened):
    found = hardened[2]
    lengths = torch.tensor([0.0, 10.0, 25.0, 45.0])
    recovered = found.calibration.linearise(harden(0.04 * lengths, 0.3) + 0.03) / found.levels[1]
    assert recovered.tolist() == pytest.approx(lengths.tolist(), abs=1)


def test_the_estimates_survive_json_and_give_the_same_result(hardened):
    A, b, found = hardened
    settings, calibration = json.loads(json.dumps([found.settings, found.calibration.to_dict()]))
    again = segment(A, b, calibration=Calibration.from_dict(calibration), **settings)
    assert torch.equal(again.image, found.image)
    assert torch.equal(again.uncertainty, found.uncertainty)


def test_a_linear_scan_gets_no_curve_and_its_true_level():
    found = segment(*scan(HOLES, parallel(8), photons=3e3), materials=2, **QUICK)
    assert found.calibration.curve == (0, 1)
    assert found.levels[1] == pytest.approx(0.04, rel=0.02)


@pytest.mark.parametrize("detector", ["flat", "arc"])
def test_fan_beams(detector):
    angles = torch.arange(9) * 2 * math.pi / 9
    beam = tt.FanBeam(angles, 80, 2.0, source_to_origin=120, source_to_detector=240, detector=detector)
    assert score(segment(*scan(HOLES, beam, hardening=0.2), materials=2, **QUICK), HOLES) > 0.96


def test_five_materials():
    centres = [(-12, 12), (12, 12), (-12, -12), (12, -12)]
    inserts = [
        disc(8.0, value, centre=centre) for value, centre in zip((-0.02, -0.01, 0.012, 0.025), centres, strict=True)
    ]
    phantom = sum(inserts, disc(29.0, 0.02))
    found = segment(*scan(phantom, parallel(16)), materials=5, **QUICK)
    assert found.levels == pytest.approx([0, 0.01, 0.02, 0.032, 0.045], abs=0.0015)
    assert score(found, phantom) > 0.95


def test_a_misplaced_axis_is_found_and_reported():
    b = scan(HOLES, parallel(12, offset=1.5))[1]
    found = segment(tt.Projector(parallel(12), GRID), b, materials=2, chains=2)
    assert found.calibration.shift == pytest.approx(1.5, abs=0.3)
    assert score(found, HOLES) > 0.95
    assert any("rotation axis" in warning for warning in found.warnings)


@pytest.mark.slow
def test_a_round_outline_helps_on_a_short_arc():
    A, b = scan(HOLES, parallel(16, arc=math.radians(35)))
    with_it, without = (score(segment(A, b, materials=2, chains=2, outline=o), HOLES) for o in (True, False))
    assert with_it > max(without, 0.93)


@pytest.mark.slow
def test_mild_hardening_on_a_short_arc_does_not_distort_the_holes():
    grid, phantom = tt.Grid((96, 96)), disc_with_holes(44.16, 2.5 / 96, holes=6, seed=2)
    truth, wrong = phantom.image(grid, oversample=8) > 1.25 / 96, []
    for start in 0, 60:
        beam = tt.ParallelBeam(torch.deg2rad(start + 2.0 * torch.arange(31)), 104)
        b = add_poisson_noise(harden(phantom.project(beam), 0.2), 5e4)
        found = segment(tt.Projector(beam, grid), b, materials=2, chains=2, smoothness=3.0)
        wrong.append((found.labels != truth).float().mean())
    assert sum(wrong) / 2 < 0.012


def test_exact_data_give_the_exact_image_and_no_doubt():
    truth = tt.simulation.blobs((SIZE, SIZE), scale=0.08, seed=2)
    A = tt.Projector(parallel(5), GRID)
    found = segment(A, A(truth), levels=[0, 1])
    assert torch.equal(found.image, truth)
    assert not found.uncertainty.any()
    assert found.residual < 1e-6


def test_an_overstated_noise_does_not_excuse_a_poor_fit_of_noise_free_readings(monkeypatch):
    monkeypatch.setattr(sys.modules[segment.__module__], "exact_labels", lambda *_: None)
    monkeypatch.setattr("torchtomo.segmentation.vote.advice.compare_with_sirt", lambda *_: [])
    A, truth = tt.Projector(parallel(4), GRID), disc(20.0).image(GRID)
    b = A(truth) * (1 + 0.1 * (-1) ** torch.arange(SIZE + 8))
    options = {"calibration": Calibration([0, 1]), "levels": [0, 1], "noise": 4.0, **QUICK}
    assert any("free of noise" in warning for warning in segment(A, b, **options).warnings)
    assert not segment(A, A(truth), **options).warnings


def test_given_levels_are_kept_and_a_wrong_unit_is_named():
    found = segment(*scan(HOLES, parallel(8)), levels=[0, 0.4], **QUICK)
    assert torch.equal(found.levels, torch.tensor([0, 0.4]))
    assert score(found, HOLES) > 0.96
    assert any("multiplied by 10" in warning or "multiplied by 9.9" in warning for warning in found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_the_unit_of_length_does_not_matter(unit):
    A, b = scan(HOLES, parallel(8), hardening=0.3)
    scaled = tt.Projector(tt.ParallelBeam(A.beam.angles, A.beam.n_bins, unit), tt.Grid(GRID.shape, unit))
    usual, other = (segment(operator, b, materials=2, **QUICK) for operator in (A, scaled))
    assert other.levels[1].item() * unit == pytest.approx(usual.levels[1].item(), rel=0.01)
    assert (usual.labels != other.labels).sum() < 15


def test_ignored_rays_have_no_say():
    A, b = scan(HOLES, parallel(10))
    ignore = torch.zeros_like(b, dtype=torch.bool)
    ignore[:, 30], ignore[3] = True, True
    results = [segment(A, b.masked_fill(ignore, junk), materials=2, ignore=ignore, **QUICK) for junk in (9, math.nan)]
    assert torch.equal(results[0].image, results[1].image)
    assert score(results[0], HOLES) > 0.96


def test_a_slice_does_not_depend_on_its_batch(hardened):
    A, b, found = hardened
    options = {**found.settings, **QUICK, "calibration": found.calibration}
    batch = segment(A, torch.stack([b.flip(1), torch.full_like(b, 0.03), b])[None].double(), **options)
    assert batch.image.shape == batch.labels.shape == batch.uncertainty.shape == (1, 3, SIZE, SIZE)
    assert batch.image.dtype == torch.float64
    assert torch.equal(batch.image[0, 2].float(), segment(A, b, **options).image)
    assert not batch.labels[0, 1].any()


def test_coupling_lowers_the_error_of_a_noisy_stack():
    A = tt.Projector(parallel(8), GRID)
    b = add_gaussian_noise(HOLES.project(A.beam).expand(6, -1, -1), relative=0.12)
    results = (segment(A, b, calibration=Calibration([0, 0.04]), coupling=c, **QUICK) for c in (0, 1))
    alone, coupled = ((result.labels != labels_of(HOLES)).sum() for result in results)
    assert coupled < 0.9 * alone


@pytest.mark.slow
def test_the_uncertainty_counts_and_finds_the_wrong_pixels():
    wrong, doubt = [], []
    for seed in range(3):
        phantom = disc_with_holes(28.0, 0.04, holes=6, seed=10 + seed)
        found = segment(*scan(phantom, parallel(8), photons=2e3, seed=seed), materials=2, iterations=300)
        wrong.append(found.labels != labels_of(phantom))
        doubt.append(found.uncertainty)
    wrong, doubt = torch.stack(wrong).flatten(), torch.stack(doubt).flatten()
    assert 0.5 < doubt.sum() / wrong.sum() < 2
    assert wrong[doubt.topk(len(doubt) // 10).indices].sum() > 0.8 * wrong.sum()


def dense_insert():
    return scan(disc(28.0, 0.02) + disc(8.0, 0.06, centre=(8, 3)), parallel(12))


def smooth_hill():
    x, y = GRID.centres()
    A = tt.Projector(parallel(24), GRID)
    return A, add_poisson_noise(A(0.05 * torch.exp(-(x**2 + y[:, None] ** 2) / 300).float()), 1e5)


def shuffled_views():
    A, b = scan(Phantom([Ellipse(0.04, (26, 10), (3, 5), 0.4)]), parallel(12))
    return A, b[torch.randperm(12, generator=torch.Generator().manual_seed(0))]


@pytest.mark.slow
@pytest.mark.parametrize("case", [dense_insert, smooth_hill, shuffled_views])
def test_a_model_that_does_not_fit_is_named(case):
    assert any("more materials" in warning for warning in segment(*case(), materials=2, iterations=200).warnings)


def test_too_few_views_are_named():
    found = segment(*scan(tt.simulation.foam(28.0, 0.04, holes=25), parallel(3)), materials=2, iterations=300)
    assert any("chains disagree" in warning for warning in found.warnings)


def test_callbacks_see_every_step_and_may_stop_the_run():
    A, b = scan(HOLES, parallel(8))
    history = tt.History(reference=HOLES.image(GRID))
    segment(A, b, materials=2, iterations=30, chains=2, callbacks=[history])
    assert history.iterations[-1] == len(history.iterations)
    seen = []
    found = segment(A, b, materials=2, callbacks=[lambda step: seen.append(step.last) or step.iteration == 5])
    assert seen == [False] * 5 + [True]
    assert found.image.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "views", "bins"), [((1, 1), 1, 1), ((3, 40), 2, 5), ((200, 190), 3, 20)])
def test_odd_sizes_give_a_finite_result(shape, views, bins):
    A = tt.Projector(tt.ParallelBeam(torch.arange(views) * 1.0, bins, 12.0), tt.Grid(shape))
    found = segment(A, torch.ones(views, bins), materials=3, iterations=20, chains=3)
    assert found.labels.shape == shape
    assert found.image.isfinite().all()
    assert ((found.uncertainty >= 0) & (found.uncertainty <= 1)).all()


def test_an_empty_scan_with_levels_is_empty():
    A = tt.Projector(parallel(8), GRID)
    assert not segment(A, torch.zeros(A.data_shape), levels=[0, 1], iterations=20).labels.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "none is given"),
        ({"materials": 1}, "air included.*at least 2"),
        ({"materials": 3, "levels": [0, 1]}, "materials says 3 and levels says 2"),
        ({"materials": 40}, "at most 16"),
        ({"levels": [1, 0]}, "ascending"),
        ({"levels": [0, 1], "calibration": Calibration([0, 2])}, "Give one"),
        ({"materials": 2, "noise": -1}, "noise must be"),
        ({"materials": 2, "smoothness": math.nan}, "smoothness must be"),
        ({"materials": 2, "blur": 50}, "blur must be at most"),
        ({"materials": 2, "discreteness": 2}, "from 0 to 1"),
        ({"materials": 2, "chains": 0}, "chains must be"),
        ({"materials": 2, "outline": "no"}, "True or False"),
        ({"materials": 2}, "no object"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    A = tt.Projector(parallel(8), GRID)
    with pytest.raises(ValueError, match=message):
        segment(A, torch.zeros(A.data_shape), **options)
