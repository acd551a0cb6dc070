"""The first stage: estimate what the caller did not give, and return the three values that steer a search."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from ...operators import Projector
from ..calibration import Calibration
from ..difference import Reference
from ..directions import is_short_arc
from ..model import ESTIMATION_VIEWS, MeasurementModel
from ..prior import Prior
from ..prior.edges import USUAL_SMOOTHNESS
from ..prior.learned import with_network
from ..prior.prototype import ReferencePrior
from ..progress import Progress
from ..readings import WeightedReadings, choose_sample, signal
from ..request import Network, Request
from ..schedule import (
    Schedule,
    coarsening_factors,
    default_iterations,
    fine_schedule,
    make_schedule,
    on_one_grid,
    trial_schedule,
)
from ..search.grey_images import edge_level, grey_search
from .blur import fit_blur
from .calibrate import calibrate, count_materials
from .hypotheses import Evidence
from .judge import Candidate, choose_smoothness, judge
from .noise import noise_level, pixel_error
from .registration import calibrate_on, place_reference
from .roundness import find_circle

_USUAL_BLUR = 0.5  # bins; hardly any detector has less
_UNCALIBRATED = Calibration((0, 1))
# Of the finding steps, which fractions need since the first ones are nearly right.
_SPECTRAL_STEP_SHARE = 0.4
# Strength for a volume, whose surfaces gather evidence from many rows. Trying others would triple its time.
_VOLUME_SMOOTHNESS = 1.0
# Of the schedule's steps: three strengths can be ranked on an image that is not final.
_SMOOTHNESS_STEP_SHARE = 1 / 3
# Pixels across the coarsest grid, from which the shipped network is used unasked: it was trained on 128.
_LEAST_WIDTH = 96
# Strength: pores are a few pixels wide, and the reference holds the other edges.
_REFERENCE_SMOOTHNESS = 0.5
# Steps that find the differences, which need not travel.
_REFERENCE_STEPS = 200


class Estimate(NamedTuple):
    """What steers a search. `settings` are the arguments of `segment` that, with the calibration, would repeat it."""

    model: MeasurementModel
    prior: Prior
    schedule: Schedule
    settings: dict[str, Any]
    reference: Reference | None = None
    grey: Tensor | None = None  # the grey image of a lone image, if an estimate has needed it


def estimate(A: Projector, readings: WeightedReadings, request: Request, progress: Progress) -> Estimate:
    """Return the model, the prior and the schedule that all images share, from a few of the images and the views."""
    edges, chosen, evidence, iterations = _survey(A, readings, request)
    reference = None
    if request.reference is not None:
        reference = place_reference(evidence.model, readings, request.reference, request.materials.count)
        known = request.materials.calibration
        if reference.fits and not (known and (known.spectrum or known.attenuations != known.levels)):
            return _from_reference(evidence, chosen, request, reference, progress.on(chosen))
    network = _usual_network(A, edges, request) if request.network is None else request.network
    learned = None if network is None or network is False else with_network(edges, network, A, readings)
    calibration, blur, discreteness = request.materials.calibration, request.blur, request.discreteness
    smoothness = edges.smoothness if A.grid.ndim == 3 else request.smoothness
    trying, sample = trial_schedule(A, iterations, request.materials.count), evidence.readings
    costs = [3 * (calibration is None), blur is None, discreteness is None, smoothness is None]
    calibrating, focusing, judging, choosing = progress.on(chosen).split(costs)

    if calibration is None:
        calibration, discreteness, fitted = calibrate(evidence, request.materials, trying, calibrating, discreteness)
        blur = fitted if blur is None else blur
    elif discreteness is None and not calibration.is_discrete:
        discreteness = 0.0
    noise = evidence.fine_noise if calibration.spectrum else evidence.model.noise
    thinned = replace(evidence.model, calibration=calibration, noise=noise)
    if blur is None and discreteness is not None and discreteness < 0.5:  # there are no sharp shapes to show it
        blur = _USUAL_BLUR
    blur = fit_blur(thinned, evidence.prior, sample, iterations, focusing) if blur is None else blur
    candidate = Candidate(replace(thinned, blur=blur), evidence.prior)
    discreteness = 1.0 if calibration.spectrum else discreteness
    if discreteness is None:
        discreteness = judge([candidate], sample, on_one_grid(trying), judging)[1]
    if smoothness is None:
        shorter = make_schedule(A, max(int(iterations * _SMOOTHNESS_STEP_SHARE), min(iterations, 100)), 1)
        smoothness = choose_smoothness(candidate, sample, shorter, request.seed, choosing)

    model = replace(candidate.model, most_views=None)
    schedule = replace(make_schedule(A, iterations, request.chains, len(model.levels)), discreteness=discreteness)
    learned = None if calibration.spectrum else learned  # the network knows no fractions
    if calibration.spectrum:  # its first fractions are nearly right
        finding = replace(schedule.stages[0], steps=math.ceil(_SPECTRAL_STEP_SHARE * iterations))
        probe = schedule.probe and replace(schedule.probe, steps=math.ceil(schedule.probe.steps / 2))
        schedule = replace(schedule, stages=(finding, *schedule.stages[1:]), probe=probe)
    is_admitted = request.network is not False
    prior = replace(learned or edges, smoothness=smoothness, coupling=request.coupling, admits_network=is_admitted)
    grey = None
    if discreteness < 1 and len(calibration.levels) == 2 and not request.materials.levels:
        # A level that was fitted to discrete shapes is a mean over whatever is not, and too low to cut at.
        grey = grey_search(model, prior.of_images(chosen), sample, schedule.factors, Progress())
        if not discreteness:  # a grey image has no spare level, and its edges are cut at half their height
            model = replace(model, calibration=replace(calibration, spare=None))
        model = _at_edges(model, grey)
    settings = {"noise": noise, "smoothness": smoothness, "iterations": iterations, "chains": request.chains}
    settings |= {"blur": blur, "discreteness": discreteness}
    if A.grid.ndim == 2:
        settings |= {"coupling": request.coupling, "outline": request.outline}
    return Estimate(model, prior, schedule, settings, reference, grey if len(readings) == 1 else None)


def _at_edges(model: MeasurementModel, grey: Tensor) -> MeasurementModel:
    """Return a model of one material with the level of a grey image, unless that passes its spare or its inclusion."""
    calibration, level = model.calibration, edge_level(grey, model.scale(coarsening_factors(model.A)[0]).A)
    is_between = (calibration.spare or 0) < level < (calibration.inclusion or math.inf)
    return replace(model, calibration=replace(calibration, levels=(0.0, level))) if is_between else model


def _from_reference(
    evidence: Evidence, chosen: list[int], request: Request, reference: Reference, progress: Progress
) -> Estimate:
    A, materials = evidence.model.A, request.materials
    smoothness = _REFERENCE_SMOOTHNESS if request.smoothness is None else request.smoothness
    prior = ReferencePrior(smoothness, request.coupling, layers=reference.layers)
    schedule = fine_schedule(A, iterations := request.iterations or _REFERENCE_STEPS, request.chains)
    calibration, blur = materials.calibration, request.blur or 0.0
    if calibration is None:
        own = replace(evidence, prior=prior.of_images(chosen))
        calibration, blur = calibrate_on(
            own, reference.layers[:, chosen], materials.levels, schedule.stages[-1], progress
        )
    model = replace(evidence.model, calibration=calibration, most_views=None, blur=blur)
    settings = {"noise": model.noise, "smoothness": smoothness, "iterations": iterations, "chains": request.chains}
    return Estimate(model, prior, schedule, settings | {"blur": blur, "discreteness": 1.0}, reference)


def number_of_materials(A: Projector, readings: WeightedReadings, request: Request) -> int:
    """Return how many materials the readings call for, air included. What `request` says of them plays no part."""
    _, _, evidence, iterations = _survey(A, readings, request)
    return count_materials(evidence, trial_schedule(A, iterations))


def _survey(A: Projector, readings: WeightedReadings, request: Request) -> tuple[Prior, list[int], Evidence, int]:
    """Return the prior before its strength is chosen, the images to estimate on with their evidence, and the steps."""
    outlines = [find_circle(A.beam, readings[[index]]) for index in range(len(readings) if request.outline else 0)]
    usual = _VOLUME_SMOOTHNESS if A.grid.ndim == 3 else USUAL_SMOOTHNESS
    edges = Prior(usual if request.smoothness is None else request.smoothness, 0.0, tuple(outlines))
    sample = readings[chosen := choose_sample(signal(readings.b))]
    noise = max(noise_level(sample), pixel_error(A, sample)) if request.noise is None else request.noise
    model = MeasurementModel(A, request.materials.calibration or _UNCALIBRATED, noise, bool(request.materials.levels))
    iterations = request.iterations or default_iterations(model.scale(coarsening_factors(A)[0]).A)
    thinned = replace(model, most_views=ESTIMATION_VIEWS, blur=request.blur or 0.0)
    evidence = Evidence(thinned, edges.of_images(chosen), sample, request.noise is not None, request.blur is None)
    return edges, chosen, evidence, iterations


def _usual_network(A: Projector, edges: Prior, request: Request) -> Network | None:
    """Return the shipped prior for discs on a short arc, whose true shapes have no shorter edges than wrong ones."""
    is_wide = min(A.grid.shape) / coarsening_factors(A)[0] >= _LEAST_WIDTH
    is_round = A.grid.ndim == 2 and bool(edges.outlines) and all(edges.outlines)
    return "learned" if is_round and is_wide and request.materials.count == 2 and is_short_arc(A.beam) else None
