"""Call any method on a batch of sinograms, and bring its answer into one form."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..metrics import otsu
from ..monitoring import Callbacks
from ..operators import Projector
from ..samplers import Chains
from ..solvers.levels import nearest_label
from . import automatic
from .automatic.grey import grey_image, shared_weight
from .automatic.proposal import Proposer
from .methods import Method, as_calibration

_MULTIPLICATIVE = {"mart", "mart_ap", "mlem"}
_FBP_CHECKED_VIEWS = 16  # projecting all views would take longer than FBP itself


@dataclass(frozen=True)
class Solution:
    """Arrays by name, each (slices, rows, cols). `estimates` are options that were found and could be given."""

    arrays: dict[str, Tensor]
    residual: float
    estimates: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def solve(method: Method, A: Projector, b: Tensor, ignore: Tensor | None, callbacks: Callbacks) -> Solution:
    """Reconstruct sinograms of shape (slices, views, bins)."""
    supplied: dict[str, Any] = {"ignore": ignore, "seed": method.seed, "callbacks": callbacks}
    if method.name != "auto":
        return _by_name(method, A, b, supplied)
    if method.materials:
        return _segment(A, b, method.materials, method.options, supplied)
    image, settings = grey_image(A, b, **method.options, ignore=ignore, callbacks=callbacks)
    estimates = {name: value for name, value in settings.items() if value is not None}
    if "prior" in method.options:
        del estimates["method"]  # it follows from the prior, and is none that `reconstruct` takes
    return Solution({"image": image}, _residual(method, A, image, b, ignore), estimates, settings)


def _segment(A: Projector, b: Tensor, materials: int, options: dict[str, Any], supplied: dict[str, Any]) -> Solution:
    options = dict(options)
    if "calibration" in options:
        options["calibration"] = as_calibration(options["calibration"])
    found = automatic.segment(A, b, materials=None if "levels" in options else materials, **options, **supplied)
    arrays = {"image": found.image, "labels": found.labels, "uncertainty": found.uncertainty}
    estimates = {**found.settings, "calibration": found.calibration.to_dict()}
    settings = {**found.settings, "levels": found.calibration.levels}
    return Solution(arrays, found.residual, estimates, settings, found.warnings)


def _by_name(method: Method, A: Projector, b: Tensor, supplied: dict[str, Any]) -> Solution:
    options, ignore, estimates = method.options, supplied["ignore"], {}
    warnings: tuple[str, ...] = ()
    if method.materials and method.is_discrete and not {"levels", "calibration"} & set(options):
        calibrated = _segment(A, b, method.materials, {}, supplied)
        estimates["calibration"] = options["calibration"] = calibrated.estimates["calibration"]
        warnings = calibrated.warnings
    if "calibration" in options:
        calibration = as_calibration(options.pop("calibration"))
        options.setdefault("levels", [float(level) for level in calibration.levels])
        A, b = calibration.align(A), calibration.linearise(b)
    if method.name in _MULTIPLICATIVE:
        b = b.clamp(min=0)  # noise takes the readings of air below zero
    if method.name == "tv" and "weight" not in options:
        estimates["weight"] = options["weight"] = shared_weight(A, b, ignore)

    if "prior" in options:
        energies = Proposer(options["prior"], b).energies(A, b, ignore, options["levels"])
        supplied = supplied | {"label_energies": energies}

    defaults = method.defaults
    arguments = {name: value for name, value in (options | supplied).items() if name in defaults and name != "prior"}
    answer = method.function(A, b, **arguments)
    settings = {name: value for name, value in (defaults | options).items() if name not in supplied}
    if isinstance(answer, Chains):
        if answer.interrupted:
            raise KeyboardInterrupt
        settings |= answer.settings
    image = answer.mean if isinstance(answer, Chains) else answer
    if not image.sum().isfinite():
        raise ValueError(f"{method.name} diverged: its image is not finite. Check its options and the scan.")

    arrays = {"image": image}
    if method.materials:
        if "levels" not in options:
            estimates["levels"] = options["levels"] = settings["levels"] = _otsu_levels(image, method.materials)
        arrays |= _label(answer, options["levels"], method.is_discrete)
    return Solution(arrays, _residual(method, A, image, b, ignore), estimates, settings, warnings)


def _otsu_levels(image: Tensor, materials: int) -> list[float]:
    """Return the mean of each of Otsu's classes. His thresholds lie halfway between them."""
    labels = torch.bucketize(image.contiguous(), otsu(image, materials))
    return [image[labels == label].mean().item() for label in range(materials)]


def _label(answer: Tensor | Chains, levels: list[float], is_discrete: bool) -> dict[str, Tensor]:
    """Give each pixel its nearest level or, from a sampler, the level that most chains agree on."""
    images = answer.images if isinstance(answer, Chains) else answer
    labels = nearest_label(images, images.new_tensor(levels)).to(torch.uint8)
    if not isinstance(answer, Chains):
        return {"labels": labels}
    if is_discrete:
        shares = answer.probabilities
    else:
        shares = torch.stack([(labels == label).to(images.dtype).mean(0) for label in range(len(levels))], 1)
    share, winner = shares.max(1)
    return {"labels": winner.to(torch.uint8), "uncertainty": 1 - share}


def _residual(method: Method, A: Projector, image: Tensor, b: Tensor, ignore: Tensor | None) -> float:
    views = slice(None, None, math.ceil(A.beam.n_views / _FBP_CHECKED_VIEWS) if method.is_fbp else 1)
    pair = torch.stack([A.subset(views)(image) - b[:, views], b[:, views]])
    if ignore is not None:
        pair = pair.masked_fill(ignore[:, views], 0)
    misfit, size = pair.flatten(1).double().norm(dim=1).tolist()
    return misfit / (size or 1)
