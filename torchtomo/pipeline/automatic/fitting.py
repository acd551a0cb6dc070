"""Estimate the levels and the beam-hardening curve, together with an image that they explain."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...metrics import otsu
from .calibration import Calibration
from .differences import blur, slopes
from .evidence import Evidence
from .forces import rim_force, unshrink
from .noise import in_shadow
from .progress import Progress
from .regression import Regression, hardening
from .relaxation import Descent, typical_gap
from .scales import Scale
from .search import refinement_steps
from .settings import Settings
from .stages import RENEWAL, annealing, refining, refining_steps

# An image can hide a wrong curve, and then the fit stays near its start. So it starts from several.
_HARDENINGS = (0.1, 0.35, 0.7)
_CLEARLY_BETTER = 0.96
_TRADED = 3.0  # pixels
_GREY_ROUNDS, _GREY_STEPS = 4, 30
_FLAT = 0.04  # of the highest value, per pixel
_BINS = 128
_MOST_SMOOTHING = 0.08
_LEAST_TOP = 0.7  # of the image's mean, weighted by mass


@dataclass
class _Trial:
    """A hypothesis about a scan, and the images found under it.

    Unless it is `curved`, its sizes stay zero. If it is `fixed`, its levels keep their ratios.
    """

    levels: list[float]
    sizes: np.ndarray
    curved: bool
    fixed: bool
    x: Tensor
    energy: float = 0.0

    def improve(self, regression: Regression, descent: Descent, steps: Iterable[float], hold: float) -> None:
        """Take a stage's steps, and fit in between. The curve is left alone for the share `hold` of them."""
        regression.apply(descent, self.sizes)
        for step, done in enumerate(steps, 1):
            if step % RENEWAL == 0 and (self.curved or not self.fixed):
                curve = self.curved and done > hold
                regression.fit(descent, self.levels, self.sizes, ratios=not self.fixed, curve=curve)
        self.x = descent.x


def calibrate(
    scales: Sequence[Scale],
    evidence: Evidence,
    materials: int,
    given: Sequence[float] | None,
    settings: Settings,
    progress: Progress,
) -> Calibration:
    """Return the calibration that explains the evidence best. Levels that are given are kept.

    A curve can explain a little of any misfit, so it is kept only if it does clearly better than a straight line.
    """
    if given and not in_shadow(evidence.b, evidence.weights > 0).any():
        return Calibration(tuple(given))
    scale = scales[0]
    regression, misfit, room = Regression(scale, evidence), evidence.misfit(scale), evidence.room(scale)
    trials: list[_Trial] = []
    gap = None  # the trials' energies compare only if they share it
    for strength in (0.0, *_HARDENINGS):
        descent = Descent(misfit, torch.zeros_like(room)[None], room, 1.0)
        regression.apply(descent, hardening(strength))
        levels = flat = _flat_values(_grey_image(descent, materials, settings, progress), materials)
        if given:
            levels = [level * (flat[-1] / given[-1] if strength else 1) for level in given]
        trial = _Trial(levels, hardening(strength), curved=strength > 0, fixed=bool(given), x=descent.x)
        gap = gap or typical_gap(flat)
        descent = Descent(misfit, trial.x, room, gap)
        stage = annealing(descent, _tension(descent, settings), _trial_steps(settings.iterations))
        steps = stage.run(descent, trial.levels, [rim_force(descent, evidence.rim(scale), trial.levels)])
        # Were the curve held while the shapes form, they would take up its error as false cracks and wide holes.
        trial.improve(regression, descent, progress.watch(descent, steps), hold=0.0)
        trial.energy = float(stage.energy(descent, trial.levels))
        trials.append(trial)
    # A curve can also trade a pixel of the outline for density, which gains the more the smaller the object is.
    width = float(in_shadow(evidence.b, evidence.weights > 0).sum(-1).float().mean()) / scale.bins
    margin = max(min(_CLEARLY_BETTER, 1 - _TRADED / width), 0.5)
    best = min(trials, key=lambda trial: trial.energy * (1 if trial.curved else margin))

    for index, scale in enumerate(scales[1:] if best.curved or not given else ()):
        regression = Regression(scale, evidence)
        descent = Descent(evidence.misfit(scale), scale.resample(best.x), evidence.room(scale), descent.gap)
        stage = refining(descent, _tension(descent, settings), refining_steps(settings.iterations, index))
        steps = stage.run(descent, best.levels, [unshrink(descent)])
        best.improve(regression, descent, progress.watch(descent, steps), hold=0.2)
    if not best.curved:
        return Calibration(tuple(best.levels))
    return regression.calibration(best.levels, best.sizes, given)


def calibration_steps(scales: Sequence[Scale], iterations: int) -> int:
    """Return how many steps `calibrate` takes at most."""
    refinement = refinement_steps(scales, iterations)
    return (1 + len(_HARDENINGS)) * (_GREY_ROUNDS * _GREY_STEPS + _trial_steps(iterations)) + refinement


def _tension(descent: Descent, settings: Settings) -> float:
    """Return the edges' energy, kept so low that it never pays to spread an object thinly to be rid of its edges."""
    return min(settings.tension, _MOST_SMOOTHING / descent.smoothing(1.0))


def _trial_steps(iterations: int) -> int:
    return max(iterations // 3, 100)


def _grey_image(descent: Descent, materials: int, settings: Settings, progress: Progress) -> Tensor:
    """Return the image of least total variation, with no upper limit on its values."""
    b = descent.misfit.b.clamp(min=0).double()
    descent.gap = mean = float((b.square().sum() / (b * descent.misfit.A(descent.room)).sum()).nan_to_num(1, 1))
    for index in range(_GREY_ROUNDS):
        # The first guess at the contrast spreads the object over the whole grid. At so faint a contrast the prior
        # would flatten a small object for good, so it waits for a better one.
        stage = replace(refining(descent, _tension(descent, settings) if index else 0.0, _GREY_STEPS), push=0.0)
        progress.run(descent, stage.run(descent, [0.0, 1000 * mean]))
        if descent.x.any():
            descent.gap = float(descent.x.double().square().sum() / descent.x.double().sum()) / (materials - 1)
    return descent.x


def _flat_values(x: Tensor, materials: int) -> list[float]:
    """Return air and the values that the flat parts of an image cluster about."""
    top = float(x.max()) or 1.0
    slope = blur(slopes(x).square().sum(0).sqrt(), (1, 2, 1))
    flat = x[slope <= slope[x >= 0.05 * x.max()].median().clamp(min=_FLAT * top)]
    levels = _clusters(flat.cpu(), top, materials)
    # No mean of the image exceeds its densest material. If the flat parts fall short of one, that material is too thin
    # to have any.
    return levels if levels[-1] * x.sum() >= _LEAST_TOP * x.square().sum() else _clusters(x.cpu(), top, materials)


def _clusters(flat: Tensor, top: float, materials: int) -> list[float]:
    # By the root of their counts, the values of a large region do not crowd out those of a small one.
    counts = torch.histc(flat, _BINS, 0, top).sqrt().round().long()
    values = (top * (torch.arange(_BINS) + 0.5) / _BINS).repeat_interleave(counts)
    if counts.count_nonzero() < materials:
        return np.linspace(0, top, materials).tolist()
    classes = torch.bucketize(values, otsu(values, materials))
    return [0.0] + [float(values[classes == label].median()) for label in range(1, materials)]
