"""Call any method on a batch of sinograms, and bring its answer into one form."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..devices import widened
from ..geometry import Grid
from ..monitoring import Callbacks
from ..operators import Projector
from ..samplers import Chains
from ..scans import Scan
from ..scans.preprocessing.binning import in_groups
from ..scans.preprocessing.selection import merge
from ..segmentation.calibration import line_integrals
from ..segmentation.images import shares
from ..segmentation.label_energies import learned_energies
from ..segmentation.model import MeasurementModel
from ..segmentation.readings import WeightedReadings, estimating_device
from ..segmentation.vote.advice import about_calibration, compare_with_sirt
from ..solvers.fbp import fbp
from ..solvers.levels import nearest_label
from ..verdict import Finding
from . import automatic
from .estimates import calibrated, estimate_options, otsu_levels, segment_options
from .grey import grey_image
from .grids import padded_grid, plane_of, stacked
from .methods import Method, as_calibration
from .views import compare_views, paired_views, shown_views
from .volume.coarse import with_scaled_shift
from .volume.rays import explained_rows

_MULTIPLICATIVE = {"mart", "mart_ap", "mlem"}
_FBP_CHECKED_VIEWS = 16  # projecting all views would take longer than FBP itself
_FBP_CHECKED_BINS = 128  # of a padded scan, whose surroundings have to be reconstructed too


@dataclass(frozen=True)
class Solution:
    """Arrays by name, each a batch of images. `estimates` are options that were found and could be given.

    `views` is what `compare_views` returns.
    """

    arrays: dict[str, Tensor]
    views: Tensor
    residual: float
    estimates: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()


def solve(
    method: Method, A: Projector, b: Tensor, ignore: Tensor | None, callbacks: Callbacks, start: Tensor | None = None
) -> Solution:
    """Reconstruct a batch of sinograms or of volumes' readings. The automatic method refines a `start`."""
    supplied: dict[str, Any] = {"ignore": ignore, "seed": method.seed, "callbacks": callbacks}
    if method.name != "auto":
        return _by_name(method, A, b, supplied)
    if method.materials:
        return _segment(method, A, b, supplied if start is None else supplied | {"start": start})
    chosen: dict[str, Any] = {"method": "fbp" if method.is_fbp else "tv"}
    image, settings = grey_image(A, b, **method.options | chosen, ignore=ignore, callbacks=callbacks)
    estimates = {name: value for name, value in settings.items() if value is not None}
    if "prior" in method.options:
        del estimates["method"]  # it follows from the prior, and is none that `reconstruct` takes
    return Solution({"image": image}, *_fit(method, A, image, b, ignore), estimates, settings)


def padded_residual(method: Method, scan: Scan, grid: Grid, device: torch.device | None) -> float:
    """Return the residual of FBP of padded rows. What lies around the grid has a share in it, and may be coarse."""
    factor, wide = math.ceil(scan.beam.n_bins / _FBP_CHECKED_BINS), padded_grid(scan, plane_of(grid))
    is_volume = grid.ndim == 3
    wide = stacked(wide, grid.shape[0], grid.spacing[0], grid.centre[2]) if is_volume else wide
    small = merge(scan._with(_margins=(0, 0), _volume=()), min(factor, scan.n_slices), factor)
    b = small.sinogram.detach().to(device)
    ignore = in_groups(scan.padding, factor, 0).any(-1).to(b.device).expand_as(b)
    A = Projector(small.beam, wide.resampled(tuple(math.ceil(length / factor) for length in wide.shape)))
    given, estimates = (with_scaled_shift(options, 1 / factor) for options in (method.given, method.estimates))
    A, b, _ = calibrated(replace(method, given=given, estimates=estimates), A, b)
    b, ignore = (b[None], ignore[None]) if is_volume else (b, ignore)
    return _fit(method, A, fbp(A, b), b, ignore)[1]


def _segment(method: Method, A: Projector, b: Tensor, supplied: dict[str, Any]) -> Solution:
    found = automatic.segment(A, b, **segment_options(method), **supplied)
    arrays = {"image": found.image, "labels": found.labels, "uncertainty": found.uncertainty}
    estimates = {**found.settings, "calibration": found.calibration.to_dict()}
    settings = {**found.settings, "levels": found.calibration.levels, "smallest_pore": found.smallest_pore}
    if found.difference is not None:
        arrays["difference"], settings["reference_moves"] = found.difference, found.moves
    A, calibration = found.calibration.align(A), found.calibration
    if calibration.spectrum:
        shown = shown_views(A.beam.n_views)
        paths = A.subset(shown)(shares(found.image, calibration.attenuations, A.grid.ndim)[1:])
        views = paired_views(b[..., shown, :], calibration.spectrum.readings(paths))
    else:
        views = compare_views(A, found.image, line_integrals(calibration, b, A.grid.ndim))
    findings = tuple(map(Finding, found.verdicts, found.warnings))
    return Solution(arrays, views, found.residual, estimates, settings, findings)


def _by_name(method: Method, A: Projector, b: Tensor, supplied: dict[str, Any]) -> Solution:
    ignore, readings = supplied["ignore"], b
    estimates = estimate_options(method, A, b, ignore, supplied["callbacks"])
    method = method.with_estimates(estimates)
    model = _fitted_model(method, A)
    A, b, options = calibrated(method, A, b)
    if method.name in _MULTIPLICATIVE:
        b = b.clamp(min=0)  # noise takes the readings of air below zero
    if "prior" in options:
        supplied = supplied | {"label_energies": learned_energies(A, b, ignore, options["levels"], options["prior"])}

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
            estimates["levels"] = options["levels"] = settings["levels"] = otsu_levels(image, method.materials)
        arrays |= _label(answer, options["levels"], method.is_discrete)
    findings = []
    if model and model.calibration.spectrum:
        sentence = f"The materials harden the beam too differently for {method.name}, which has one level for each."
        findings = [Finding("failed", f"{sentence} Use method='auto' (--method auto), which fits a spectrum.")]
    elif model:
        device = estimating_device(A, b.device)
        measured, seen = WeightedReadings.of(model.A, readings.to(device), ignore), image.to(device).float()
        findings = compare_with_sirt(model, measured, seen) + about_calibration(model.calibration, measured)
    return Solution(arrays, *_fit(method, A, image, b, ignore), estimates, settings, tuple(findings))


def _fitted_model(method: Method, A: Projector) -> MeasurementModel | None:
    """Return the measurement model of a method whose calibration was estimated, and so may be wrong."""
    if "calibration" not in method.estimates:
        return None
    return MeasurementModel(A, as_calibration(method.estimates["calibration"]), noise=0.0)


def _label(answer: Tensor | Chains, levels: list[float], is_discrete: bool) -> dict[str, Tensor]:
    """Give each pixel its nearest level or, from a sampler, the level that most chains agree on."""
    images = answer.images if isinstance(answer, Chains) else answer
    labels = nearest_label(images, images.new_tensor(levels)).to(torch.uint8)
    if not isinstance(answer, Chains):
        return {"labels": labels}
    if is_discrete:
        votes = answer.probabilities
    else:
        votes = torch.stack([(labels == label).to(images.dtype).mean(0) for label in range(len(levels))], 1)
    share, winner = votes.max(1)
    return {"labels": winner.to(torch.uint8), "uncertainty": 1 - share}


def _fit(method: Method, A: Projector, image: Tensor, b: Tensor, ignore: Tensor | None) -> tuple[Tensor, float]:
    """Return some measured and predicted views, and the residual."""
    compared = compare_views(A, image, b, is_partial=method.is_fbp and A.grid.ndim == 3)
    views = slice(None, None, math.ceil(A.beam.n_views / _FBP_CHECKED_VIEWS) if method.is_fbp else 1)
    A, b, ignore = A.subset(views), b[..., views, :], None if ignore is None else ignore[..., views, :]
    if method.is_fbp and A.grid.ndim == 3:
        A, image, rows = explained_rows(A, image)
        b, ignore = b[:, rows], None if ignore is None else ignore[:, rows]
    pair = torch.stack([A(image) - b, b])
    if ignore is not None:
        pair = pair.masked_fill(ignore, 0)
    misfit, size = widened(pair.flatten(1)).norm(dim=1).tolist()
    return compared, misfit / (size or 1)
