"""The first stage: estimate what the caller did not give, and return the three values that steer a search."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ...operators import Projector
from ..calibration import Calibration
from ..directions import is_short_arc
from ..model import MeasurementModel
from ..prior import Prior
from ..prior.learned import with_network
from ..prior.reference import ReferencePrior
from ..progress import Progress
from ..readings import WeightedReadings, choose_sample, signal
from ..reference import Reference
from ..request import Network, Request
from ..schedule import Schedule, coarsening_factors, default_iterations, fine_schedule, grey_schedule, make_schedule
from ..tuning import TUNING
from .calibrate import calibrate, count_materials
from .noise import noise_level, pixel_error
from .outline import find_circle
from .reference import calibrate_on, place_reference
from .smoothness import choose_smoothness
from .trials import Evidence

_UNCALIBRATED = Calibration((0, 1))


class Estimate(NamedTuple):
    """What steers a search. `settings` are the arguments of `segment` that, with the calibration, would repeat it."""

    model: MeasurementModel
    prior: Prior
    schedule: Schedule
    settings: dict[str, Any]
    reference: Reference | None = None


def estimate(A: Projector, readings: WeightedReadings, request: Request, progress: Progress) -> Estimate:
    """Return the model, the prior and the schedule that all images share, from a few of the images and the views."""
    edges, chosen, evidence, iterations = _survey(A, readings, request)
    reference = None
    if request.reference is not None:
        reference = place_reference(evidence.model, readings, request.reference, request.materials.count)
        known = request.materials.calibration
        if reference.fits and not (known and (known.spectrum or known.attenuations != known.levels)):
            return _from_reference(evidence.model, readings, request, reference)
    network = _usual_network(A, edges, request) if request.network is None else request.network
    learned = None if network is None or network is False else with_network(edges, network, A, readings)
    calibration, smoothness = request.materials.calibration, request.smoothness
    smoothness = edges.smoothness if A.grid.ndim == 3 else smoothness
    schedule = make_schedule(A, iterations, request.chains, request.materials.count)

    calibrating, choosing = progress.split([calibration is None, smoothness is None])
    if calibration is None:
        calibration = calibrate(evidence, request.materials, schedule, calibrating.on(chosen))
    noise = evidence.fine_noise if calibration.spectrum else evidence.model.noise
    thinned = replace(evidence.model, calibration=calibration, noise=noise)
    model = replace(thinned, most_views=None)
    schedule = make_schedule(A, iterations, request.chains, len(calibration.attenuations))
    if smoothness is None:
        one = [chosen[int(signal(evidence.readings.b).argmax())]]
        shorter = make_schedule(A, max(int(iterations * TUNING.smoothness.step_share), min(iterations, 100)), 1)
        prior, stretch = edges.of_images(one), choosing.on(one)
        smoothness = choose_smoothness(thinned, prior, readings[one], shorter, request.seed, stretch)

    learned = None if calibration.spectrum else learned  # the network knows no coats
    if calibration.spectrum:  # its first coats are nearly right
        finding = replace(schedule.legs[0], steps=math.ceil(TUNING.spectrum.step_share * iterations))
        probe = schedule.probe and replace(schedule.probe, steps=math.ceil(schedule.probe.steps / 2))
        schedule = replace(schedule, legs=(finding, *schedule.legs[1:]), probe=probe)
    if not calibration.is_discrete:
        schedule = grey_schedule(schedule.legs)
    is_admitted = request.network is not False
    prior = replace(learned or edges, smoothness=smoothness, coupling=request.coupling, admits_network=is_admitted)
    settings = {"noise": noise, "smoothness": smoothness, "iterations": iterations, "chains": request.chains}
    if A.grid.ndim == 2:
        settings |= {"coupling": request.coupling, "outline": request.outline}
    return Estimate(model, prior, schedule, settings, reference)


def _from_reference(
    thinned: MeasurementModel, readings: WeightedReadings, request: Request, reference: Reference
) -> Estimate:
    materials, tuning = request.materials, TUNING.reference
    calibration = materials.calibration or calibrate_on(reference.layers, thinned, readings, materials.levels)
    smoothness = tuning.smoothness if request.smoothness is None else request.smoothness
    iterations, model = request.iterations or tuning.steps, replace(thinned, calibration=calibration, most_views=None)
    settings = {"noise": model.noise, "smoothness": smoothness, "iterations": iterations, "chains": request.chains}
    prior = ReferencePrior(smoothness, request.coupling, layers=reference.layers)
    return Estimate(model, prior, fine_schedule(model.A, iterations, request.chains), settings, reference)


def number_of_materials(A: Projector, readings: WeightedReadings, request: Request) -> int:
    """Return how many materials the readings call for, air included. What `request` says of them plays no part."""
    _, _, evidence, iterations = _survey(A, readings, request)
    return count_materials(evidence, make_schedule(A, iterations, 1))


def _survey(A: Projector, readings: WeightedReadings, request: Request) -> tuple[Prior, list[int], Evidence, int]:
    """Return the prior before its strength is chosen, the images to estimate on with their evidence, and the steps."""
    outlines = [find_circle(A.beam, readings[[index]]) for index in range(len(readings) if request.outline else 0)]
    usual = TUNING.smoothness.for_volumes if A.grid.ndim == 3 else TUNING.smoothness.usual
    edges = Prior(usual if request.smoothness is None else request.smoothness, 0.0, tuple(outlines))
    sample = readings[chosen := choose_sample(signal(readings.b))]
    noise = max(noise_level(sample), pixel_error(A, sample)) if request.noise is None else request.noise
    model = MeasurementModel(A, request.materials.calibration or _UNCALIBRATED, noise, bool(request.materials.levels))
    iterations = request.iterations or default_iterations(model.scale(coarsening_factors(A)[0]).A)
    thinned = replace(model, most_views=TUNING.model.estimation_views)
    return edges, chosen, Evidence(thinned, edges.of_images(chosen), sample, request.noise is not None), iterations


def _usual_network(A: Projector, edges: Prior, request: Request) -> Network | None:
    """Return the shipped prior for discs on a short arc, whose true shapes have no shorter edges than wrong ones."""
    is_wide = min(A.grid.shape) / coarsening_factors(A)[0] >= TUNING.learned.least_width
    is_round = A.grid.ndim == 2 and bool(edges.outlines) and all(edges.outlines)
    return "learned" if is_round and is_wide and request.materials.count == 2 and is_short_arc(A.beam) else None
