"""Trials compete: curves with each other, the best of them with a spectrum, and numbers of materials."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..calibration import MOST_ATTENUATION
from ..images import typical_contrast
from ..model.regression import HARDENINGS, typical_corrections
from ..prior import Prior
from ..prior.phase_field import total_variation
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Stage
from ..search.descent import complete
from ..search.grey_images import edge_level, flat_levels, grey_images
from ..search.seeds import first_fractions, peak_of
from .hypotheses import CurveTrial, Evidence, SpectrumTrial, Trial

# A trial's *score* is the logarithm of its edges' length plus half that of its misfit.
# Of the lightest material: a holder or an infill lies in this range, and is tried if it has so much of the attenuation.
_FAINT, _LEAST_FAINT_MASS = (0.03, 0.5), 0.05
# Factor on the first level of each trial with a curve: a thin object's grey image is faint, and it would stay.
_BOOSTS = (1.0, 1.25, 1.5)
# Of the straight line's energy: a curve explains a little of any misfit, so it has to do better than this.
_CLEARLY_BETTER = 0.96
# Pixels of the object's width that a curve can trade for density, which gains it more the smaller the object is.
_TRADED_WIDTH = 3.0
# Of the straight line's energy: a curve that gets below this wins, however small the object.
_SURELY_BETTER = 0.5
# Mean square of a residual over the noise, added to the misfit: far below it a model only fits the noise.
_LEAST_MISFIT = 2.0
# Score that a further material has to gain, and that one which was asked for has to lose to be left empty.
_BY_A_MATERIAL = 0.1
# Score that a material which was asked for has to gain if it does not look like one.
_BY_AN_UNLIKELY_MATERIAL = 0.25
# Score that a spectrum has to gain over a curve, for a search that takes twice as long.
_BY_A_SPECTRUM = 0.08
# Times the misfit, unless that is below 1: a richer model that fits worse has only bought short edges with it.
_MOST_WORSE = 1.3
# Times the misfit, or 1 if that is more: a poorer model that fits so much worse lacks a material.
_FAR_WORSE = 5.0
# Densest level over lightest, from which a spectrum is tried.
_WIDE_CONTRAST = 5.0
# Of the densest level: a grey image that rises above it holds something rare that the levels have missed.
_MISSED_PEAK = 1.5
# Of its pixels: a material that is not the densest has so many off its edges, where a skin on the others has none.
_LEAST_INTERIOR = 0.2
# Of the higher of two levels: the lower is less, or they are one material that hardening makes vary.
_MOST_ALIKE = 0.88
# Of the object's attenuation: the lightest materials, if they have less, are a haze of scatter,
_LEAST_MASS = 0.03
# unless they reach this share of the next level.
_MOST_HAZY = 0.3
# Of the object's attenuation: with less, that haze is as good as absent.
_LEAST_TRACE = 0.002
# On a short arc the levels are raised by this factor, up to so many times, while the misfit falls to this share.
_RAISE_BY = 1.15
_MOST_RAISES = 7
_WORTH_RAISING = 0.9


class Fit(NamedTuple):
    """A trial with the mean square of its residual over the noise, and its score, which is the lower the better.

    It `is_likely` if each of its materials looks like one: no skin on the others, no haze, and no twin of another. It
    `lacks_one` if a material other than the densest is all but absent.
    """

    trial: Trial
    levels: tuple[float, ...]
    misfit: float
    score: float
    is_likely: bool
    lacks_one: bool

    @classmethod
    def of(cls, trial: Trial) -> "Fit":
        dims, parts, levels = trial.evidence.dims, trial.shares(), trial.calibration().levels
        labels = parts.max(0).indices.to(torch.uint8)
        lightest, densest = extremes(labels, dims)
        pixels, interiors = (
            chosen.bincount(minlength=len(parts)).cpu().numpy()[1:]
            for chosen in (labels.flatten(), labels[lightest == densest])
        )
        shares = (pixels * levels[1:]).cumsum() / max(float(pixels @ levels[1:]), 1e-300)
        # Several faint levels can make one haze between them.
        gaps = [low < _MOST_HAZY * high for low, high in pairwise(levels[1:])]
        haze = min((float(share) for share, is_gap in zip(shares[:-1], gaps, strict=True) if is_gap), default=1.0)
        is_likely = (
            pixels.all()
            and (interiors >= _LEAST_INTERIOR * pixels)[:-1].all()
            and haze >= _LEAST_MASS
            and all(low < _MOST_ALIKE * high for low, high in pairwise(levels))
        )
        lacks_one = haze < _LEAST_TRACE or not pixels[:-1].all()
        misfit = trial.evidence.chi_square(trial.residual(), trial.descent.stage.factor)
        length = float(total_variation(parts, dims).sum()) / 2 + 1
        score = math.log(length) + math.log(misfit + _LEAST_MISFIT) / 2
        return cls(trial, levels, misfit, score if math.isfinite(score) else math.inf, bool(is_likely), lacks_one)

    def beats(self, other: "Fit", margin: float) -> bool:
        return self.score < other.score - margin and self.misfit < max(_MOST_WORSE * other.misfit, 1)

    def gains_over(self, poorer: "Fit") -> bool:
        """Say whether the data call for this fit's further materials."""
        # Leaving out a light material altogether saves all its edges, which no score makes up for.
        is_needed = poorer.misfit > _FAR_WORSE * max(self.misfit, 1)
        return self.is_likely and (is_needed or self.beats(poorer, _BY_A_MATERIAL))

    def is_no_better_than(self, poorer: "Fit") -> bool:
        """Say whether the data clearly do without this fit's further material."""
        margin = -_BY_A_MATERIAL if self.is_likely else _BY_AN_UNLIKELY_MATERIAL
        return poorer.score - self.score < margin and not self.gains_over(poorer)


@dataclass
class ModelSelection:
    """Runs trials on the first `stage`, and keeps what they can share. `curves` comes first."""

    evidence: Evidence
    stage: Stage
    _greys: list[Tensor] = field(default_factory=list)
    _contrast: float = 1.0
    _start: int = 0  # which of the curves has won
    straight: CurveTrial = field(init=False)
    bent: CurveTrial = field(init=False)

    @property
    def _starts(self) -> list[np.ndarray]:
        """The corrections that trials begin with. A volume has the rays to find its curve from any."""
        hardenings = HARDENINGS
        return [
            typical_corrections(one) for one in (0.0, *(hardenings if self.evidence.dims == 2 else hardenings[1:2]))
        ]

    def curves(self, count: int, given: tuple[float, ...] | None, progress: Progress) -> Fit:
        """Return the best of a straight line and several curves."""
        guessing, trying = progress.split([1, len(self._starts)])
        regression = self.evidence.regression(self.stage.factor)
        self._greys = grey_images(
            [regression.misfit(start) for start in self._starts], self.evidence.prior, count, guessing
        )
        flats, trials = [flat_levels(x, self.evidence.dims, count) for x in self._greys], []
        if count == 2 and self.evidence.dims == 3:  # a few dense beads would pass for the one material
            A = self.evidence.model.scale(self.stage.factor).A
            flats = [[0.0, edge_level(x, A) or flat[1]] for x, flat in zip(self._greys, flats, strict=True)]
        self._contrast = typical_contrast(flats[0])
        boosts = (1.0, *_BOOSTS) if count == self.evidence.dims == 2 else [1.0] * len(self._starts)
        for start, x, flat, boost in zip(self._starts, self._greys, flats, boosts, strict=True):
            levels = (
                [level * (flat[-1] / given[-1] if start.any() else 1) for level in given]
                if given
                else [boost * level for level in flat]
            )
            trials.append(CurveTrial(self.evidence, self.stage, x, levels, start, self._contrast, given))
        complete([trial.descent for trial in trials], trying)
        margin = _margin_for_a_curve(
            self.evidence.readings, self.evidence.model.scale(self.stage.factor).averaging.bins
        )
        energies = [trial.energy() for trial in trials]
        energies[0] -= (1 - margin) * trials[0].energy_of_object()
        self._start = energies.index(min(energies))
        self.straight, self.bent = trials[0], trials[energies.index(min(energies[1:]))]
        return Fit.of(trials[self._start])

    def with_faint_level(self) -> list[CurveTrial]:
        """Return a trial with a level below the lightest material's, if the grey image has much that lies there."""
        x, dims = self._grey(0), self.evidence.dims
        levels = list(self.straight.descent.levels[1:])
        levels = [edge_level(x, self.straight.descent.misfit.A)] if len(levels) == 1 else levels
        faint = x[(x > _FAINT[0] * levels[0]) & (extremes(x, dims)[1] < _FAINT[1] * levels[0])]
        if not faint.sum() > _LEAST_FAINT_MASS * x.sum():
            return []
        level, start = float(faint.square().sum() / faint.sum()), typical_corrections(0.0)
        trial = CurveTrial(self.evidence, self.stage, x, [0.0, level, *levels], start, self._contrast)
        complete([trial.descent], Progress())
        return [trial]

    def other_counts(self, counts: list[int], progress: Progress) -> list[Fit]:
        """Return a trial for each number of materials, from the curve that has won."""
        x, start, trials = self._grey(self._start), self._starts[self._start], []
        for levels in (flat_levels(x, self.evidence.dims, count) for count in counts):
            trials.append(CurveTrial(self.evidence, self.stage, x, levels, start, self._contrast))
        complete([trial.descent for trial in trials], progress)
        return [Fit.of(trial) for trial in trials]

    def again(self, fit: Fit, richer: Fit) -> Fit:
        """Return the better of a curve and the same materials sought anew, from the shapes of a `richer` one.

        A further level eases the way out of wrong shapes. If that is all that it did, it is not needed afterwards.
        """
        assert isinstance(richer.trial, CurveTrial)
        descent, stage = richer.trial.descent, replace(self.stage, steps=2 * self.stage.steps)
        levels = [level * descent.levels[-1] / fit.levels[-1] for level in fit.levels]
        trial = CurveTrial(self.evidence, stage, descent.x, levels, richer.trial.corrections, self._contrast)
        complete([trial.descent], Progress())
        return min(fit, Fit.of(trial), key=lambda one: one.score)

    def unstretched(self, trial: CurveTrial, stage: Stage) -> CurveTrial:
        """Return the trial with the lowest levels that fit about as well as any higher ones.

        On a short arc a faint object that is stretched along the rays fits nearly as well as the true one, and a fit
        that starts from a grey image ends there. Levels that are too high fit too, with a shrunken object.
        """
        best = trial
        for step in range(_MOST_RAISES):
            denser = trial.denser(self._greys[self._start], stage, _RAISE_BY**step)
            complete([denser.descent], Progress())
            if denser.misfit() < _WORTH_RAISING * best.misfit():
                best = denser
            elif step:
                break
        return best

    def with_spectrum(self, curve: Fit, given: tuple[float, ...] | None, progress: Progress) -> Fit:
        """Return the better of a fit and a spectrum of as many materials, which is tried if there is cause."""
        evidence, levels, grey = self.evidence, curve.levels, self._grey(0)
        has_cause = self.misses_something(curve) or levels[-1] > _WIDE_CONTRAST * levels[1]
        if len(levels) < 3 or levels[0] or not has_cause or evidence.readings.largest > MOST_ATTENUATION:
            return curve
        scale, prior = evidence.model.scale(self.stage.factor), Prior(evidence.prior.smoothness)
        start = first_fractions(scale, prior, evidence.readings, evidence.fine_noise, len(levels), grey)
        trial = SpectrumTrial(evidence, self.stage, *start, given)
        complete([trial.descent], progress)
        fit = Fit.of(trial)
        # A spectrum can also fit one material better than a curve does, which speaks for no second one.
        return fit if fit.beats(curve, _BY_A_SPECTRUM) and (given or not fit.lacks_one) else curve

    def misses_something(self, fit: Fit) -> bool:
        """Say whether a fit fits poorly, or has no level for the highest values of the grey image."""
        return fit.misfit > self.evidence.poor_fit or peak_of(self._grey(0)) > _MISSED_PEAK * fit.levels[-1]

    def _grey(self, index: int) -> Tensor:
        """Return a grey image without the peaks on a round outline, where all that lies outside it has gone."""
        grey, support = self._greys[index], self.evidence.prior.support(self.evidence.model.scale(self.stage.factor))
        if support is None:
            return grey
        inside = extremes(support.to(grey), self.evidence.dims, 4)[0]
        return grey.clamp(max=peak_of(grey * inside))


def _margin_for_a_curve(readings: WeightedReadings, bins_per_pixel: int) -> float:
    """Return the share of the straight line's energy below which a curve is accepted.

    A curve can explain a little of any misfit. It can also trade a pixel of the outline for density, which gains the
    more the smaller the object is.
    """
    widths = readings.shadow.sum(-1)
    width = float(widths[widths > 0].float().mean()) / bins_per_pixel
    return max(min(_CLEARLY_BETTER, 1 - _TRADED_WIDTH / width), _SURELY_BETTER)
