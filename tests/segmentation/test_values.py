"""The model, the prior and the schedule are values that the search takes as they come."""

import gc
from dataclasses import dataclass, replace

import pytest
import torch

import torchtomo as tt
from torchtomo.pipeline.automatic import Calibration, segment
from torchtomo.segmentation.estimate.calibrate import Calibrated, calibrate
from torchtomo.segmentation.model import MeasurementModel
from torchtomo.segmentation.prior import Prior
from torchtomo.segmentation.progress import Progress
from torchtomo.segmentation.readings import WeightedReadings
from torchtomo.segmentation.schedule import Schedule, finding, make_schedule, refining
from torchtomo.segmentation.search import search
from torchtomo.segmentation.search.descent import Descent
from torchtomo.segmentation.vote import vote
from torchtomo.simulation import add_poisson_noise, crescent

GRID, PART = tt.Grid((64, 64)), crescent(28.0, 0.05)
TRUTH = PART.image(GRID) > 0


def projector(views):
    return tt.Projector(tt.ParallelBeam(torch.arange(views) * torch.pi / views, 72), GRID)


def wrong(A, b, model=MeasurementModel, prior=None, schedule=None):
    model = model(A, Calibration([0, 0.05]), 0.01)
    schedule = schedule or make_schedule(A, 150, 2)
    chains = search(model, prior or Prior(3.0), WeightedReadings.of(A, b), schedule, 0, Progress())
    return float((vote(chains, model).labels[0] != TRUTH).sum() / TRUTH.sum())


def test_another_model():
    class SquaringDetector(MeasurementModel):
        def misfit(self, readings, factor, *, pooled=False):
            return super().misfit(replace(readings, b=readings.b.sqrt()), factor, pooled=pooled)

    b = PART.project((A := projector(8)).beam).square()
    assert wrong(A, b, SquaringDetector) < 0.06 < 0.2 < wrong(A, b)


def test_another_prior():
    @dataclass(frozen=True)
    class NearADrawing(Prior):
        def forces(self, descent):
            return [*super().forces(descent), lambda: (2 - 4.0 * TRUTH).expand_as(descent.x)]

    b = PART.project((A := projector(1)).beam)
    assert wrong(A, b, prior=NearADrawing(3.0)) < 0.06 < 0.2 < wrong(A, b)


def test_another_schedule():
    b = PART.project((A := projector(8)).beam)
    assert wrong(A, b, schedule=Schedule((finding(4, 60), refining(2, 40), refining(1, 40)), chains=3)) < 0.06


def test_the_pooled_gradient_is_that_of_all_views_in_the_mean():
    A = projector(180)
    model, readings = MeasurementModel(A, Calibration([0, 0.05]), 0.01), WeightedReadings.of(A, PART.project(A.beam))
    whole, pooled = (model.misfit(readings, 1, pooled=pooled) for pooled in (False, True))
    x = 0.05 * torch.rand(4, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    assert pooled.ties_chains
    torch.testing.assert_close(pooled.gradient(x).mean(0), whole.gradient(x).mean(0), atol=1e-4, rtol=1e-3)


def test_the_threads_play_no_part():
    b, found, before = add_poisson_noise(PART.project((A := projector(8)).beam), 1e4), [], torch.get_num_threads()
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            found.append(segment(A, b, materials=2, iterations=60).image)
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)


def test_a_stack_is_calibrated_once(monkeypatch):
    calls, beam = [], projector(6).beam
    name = "torchtomo.segmentation.estimate.calibrate"
    monkeypatch.setattr(name, lambda *arguments: calls.append(1) or calibrate(*arguments))
    stack = tt.Scan(torch.stack([PART.project(beam)] * 6), beam)
    assert len(tt.reconstruct(stack, materials=2, iterations=20, chains=1).report["chunks"]) == 2
    assert calls == [1]


def test_gibbs_is_cooled_to_the_noise_that_was_estimated():
    beam = projector(8).beam
    scan = tt.Scan(tt.simulation.add_gaussian_noise(PART.project(beam), sigma=0.1), beam)
    report = tt.reconstruct(scan, method="gibbs", materials=2, iterations=5).report
    assert report["estimates"]["noise"][-1] == pytest.approx(0.1, rel=0.3)
    assert report["settings"]["noise"] == report["estimates"]["noise"]


@pytest.mark.slow
def test_a_search_frees_its_images_without_the_garbage_collector():
    A = projector(8)
    gc.collect()
    gc.disable()
    try:
        wrong(A, PART.project(A.beam), schedule=Schedule((finding(2, 20), refining(1, 10)), 2))
        assert not [one for one in gc.get_objects() if type(one) is Descent]
    finally:
        gc.enable()


def test_an_exact_fit_overrules_a_false_curve(monkeypatch):
    A, false = projector(6), Calibration([0, 0.05], (0.0, 0.9, 0.1), 2.0)
    monkeypatch.setattr("torchtomo.segmentation.estimate.calibrate", lambda *_: Calibrated(false, 1.0, 0.0))
    found = segment(A, A(0.05 * TRUTH), levels=[0, 0.05])
    assert torch.equal(found.labels > 0, TRUTH)
    assert (found.calibration, found.warnings) == (Calibration([0, 0.05]), ())
