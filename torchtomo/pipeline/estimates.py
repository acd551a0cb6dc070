"""Estimate the options that a method lacks, from the readings and without solving them."""

import math
from typing import Any

import torch
from torch import Tensor

from ..geometry.grid import mean_size
from ..metrics import otsu
from ..monitoring import Callbacks
from ..operators import Projector
from ..segmentation.calibration import line_integrals
from ..segmentation.estimate import Estimate, estimate, number_of_materials
from ..segmentation.prior.edges import USUAL_SMOOTHNESS
from ..segmentation.progress import watch
from ..segmentation.readings import WeightedReadings, estimating_device
from ..segmentation.request import Request
from . import automatic
from .grey import shared_weight
from .methods import Method, as_calibration

_HIDDEN = 4  # times what one pixel changes in the readings: at this noise a sampler moves freely


def estimate_options(
    method: Method, A: Projector, b: Tensor, ignore: Tensor | None, callbacks: Callbacks
) -> dict[str, Any]:
    """Return what `method.lacks`, but for a grey-valued method's levels, which come from its image."""
    lacks, found = method.lacks, dict[str, Any]()
    if method.function is automatic.segment:
        first = _first_stage(A, b, ignore, segment_options(method), method.seed, callbacks)
        return {**first.settings, "calibration": first.model.calibration.to_dict()}
    if lacks & {"calibration", "noise"}:
        known = method.options.get("calibration")
        # No search follows, and the method knows no blur.
        options = {
            "materials": method.materials,
            "calibration": known and as_calibration(known),
            "smoothness": USUAL_SMOOTHNESS,
            "blur": 0.0,
            "discreteness": 1.0,
        }
        model = _first_stage(A, b, ignore, options, method.seed, callbacks).model
        # A sampler that starts at the true noise freezes, so it is cooled down to that.
        one_pixel = (
            min(torch.tensor(model.levels, device="cpu").diff().tolist())
            * mean_size(A.grid)
            * math.sqrt(A.beam.n_views)
        )
        noise = [max(_HIDDEN * one_pixel, model.noise), model.noise]
        found = {"calibration": model.calibration.to_dict(), "noise": noise}
    if "weight" in lacks:
        found["weight"] = shared_weight(*calibrated(method, A, b)[:2], ignore)
        found |= {"method": "tv"} if method.name == "auto" and "prior" not in method.given else {}
    return {name: value for name, value in found.items() if name in {*lacks, "method"}}


def count_materials(method: Method, A: Projector, b: Tensor, ignore: Tensor | None) -> int:
    """Return how many materials the readings call for, air included."""
    given = {name: method.given[name] for name in ("noise", "outline") if name in method.given}
    request = Request.of(2, **given if method.function is automatic.segment else {})
    return number_of_materials(A, _readings(A, b, ignore), request)


def segment_options(method: Method) -> dict[str, Any]:
    """Return a method's options as `segment` takes them."""
    options = {"materials": method.materials, **method.options}
    return options | {"calibration": as_calibration(options["calibration"])} if "calibration" in options else options


def calibrated(method: Method, A: Projector, b: Tensor) -> tuple[Projector, Tensor, dict[str, Any]]:
    """Apply a method's calibration, if it has one. Return the projector, the readings and the other options."""
    options = method.options
    if "calibration" not in options:
        return A, b, options
    calibration = as_calibration(options.pop("calibration"))
    return (
        calibration.align(A),
        line_integrals(calibration, b, A.grid.ndim),
        {"levels": list(calibration.levels), **options},
    )


def otsu_levels(image: Tensor, materials: int) -> list[float]:
    """Return the mean of each of Otsu's classes. His thresholds lie halfway between them."""
    labels = torch.bucketize(image.contiguous(), otsu(image, materials))
    return [image[labels == label].mean().item() for label in range(materials)]


def _readings(A: Projector, b: Tensor, ignore: Tensor | None) -> WeightedReadings:
    return WeightedReadings.of(A, b.to(estimating_device(A, b.device)), ignore)


def _first_stage(
    A: Projector, b: Tensor, ignore: Tensor | None, options: dict[str, Any], seed: int, callbacks: Callbacks
) -> Estimate:
    request, readings = Request.of(**options, seed=seed), _readings(A, b, ignore)
    with watch(callbacks, (len(readings), *A.image_shape), A.grid.ndim, request.given()) as progress:
        found = estimate(A, readings, request, progress)
        progress.finish_estimating()
    return found
