"""Trials compete: curves with each other, the best of them with a spectrum, and numbers of materials."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..images import typical_contrast
from ..model.regression import typical_corrections
from ..prior import Prior
from ..prior.phase_field import total_variation
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Leg
from ..search.descent import complete
from ..search.grey import flat_levels, grey_images
from ..search.seeds import first_coats, peak_of
from ..tuning import TUNING
from .trials import CurveTrial, Evidence, SpectrumTrial, Trial

_TUNING = TUNING.contest
_STARTS = [typical_corrections(hardening) for hardening in (0.0, *TUNING.calibration.hardenings)]


class Entry(NamedTuple):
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
    def of(cls, trial: Trial) -> "Entry":
        dims, parts, levels = trial.evidence.dims, trial.shares(), trial.calibration().levels
        labels = parts.max(0).indices.to(torch.uint8)
        lightest, densest = extremes(labels, dims)
        pixels, interiors = (
            chosen.bincount(minlength=len(parts)).cpu().numpy()[1:]
            for chosen in (labels.flatten(), labels[lightest == densest])
        )
        shares = (pixels * levels[1:]).cumsum() / max(float(pixels @ levels[1:]), 1e-300)
        # Several faint levels can make one haze between them.
        gaps = [low < _TUNING.most_hazy * high for low, high in pairwise(levels[1:])]
        haze = min((float(share) for share, is_gap in zip(shares[:-1], gaps, strict=True) if is_gap), default=1.0)
        is_likely = (
            pixels.all()
            and (interiors >= _TUNING.least_interior * pixels)[:-1].all()
            and haze >= _TUNING.least_mass
            and all(low < _TUNING.most_alike * high for low, high in pairwise(levels))
        )
        lacks_one = haze < _TUNING.least_trace or not pixels[:-1].all()
        misfit = trial.evidence.chi_square(trial.residual(), trial.descent.leg.factor)
        length = float(total_variation(parts, dims).sum()) / 2 + 1
        score = math.log(length) + math.log(misfit + _TUNING.least_misfit) / 2
        return cls(trial, levels, misfit, score if math.isfinite(score) else math.inf, bool(is_likely), lacks_one)

    def beats(self, other: "Entry", margin: float) -> bool:
        return self.score < other.score - margin and self.misfit < max(_TUNING.most_worse * other.misfit, 1)

    def gains_over(self, poorer: "Entry") -> bool:
        """Say whether the data call for this entry's further materials."""
        # Leaving out a light material altogether saves all its edges, which no score makes up for.
        is_needed = poorer.misfit > _TUNING.far_worse * max(self.misfit, 1)
        return self.is_likely and (is_needed or self.beats(poorer, _TUNING.by_a_material))

    def is_no_better_than(self, poorer: "Entry") -> bool:
        """Say whether the data clearly do without this entry's further material."""
        margin = -_TUNING.by_a_material if self.is_likely else _TUNING.by_an_unlikely_material
        return poorer.score - self.score < margin and not self.gains_over(poorer)


@dataclass
class Contest:
    """Runs trials on the first `leg`, and keeps what they can share. `curves` comes first."""

    evidence: Evidence
    leg: Leg
    _greys: list[Tensor] = field(default_factory=list)
    _contrast: float = 1.0
    _start: int = 0  # which of the curves has won

    def curves(self, count: int, given: tuple[float, ...] | None, progress: Progress) -> Entry:
        """Return the best of a straight line and several curves."""
        guessing, trying = progress.split([1, len(_STARTS)])
        regression = self.evidence.regression(self.leg.factor)
        self._greys = grey_images([regression.misfit(start) for start in _STARTS], self.evidence.prior, count, guessing)
        flats, trials = [flat_levels(x, self.evidence.dims, count) for x in self._greys], []
        self._contrast = typical_contrast(flats[0])
        boosts = (1.0, *TUNING.calibration.boosts) if count == 2 else [1.0] * len(_STARTS)
        for start, x, flat, boost in zip(_STARTS, self._greys, flats, boosts, strict=True):
            levels = (
                [level * (flat[-1] / given[-1] if start.any() else 1) for level in given]
                if given
                else [boost * level for level in flat]
            )
            trials.append(CurveTrial(self.evidence, self.leg, x, levels, start, self._contrast, given))
        complete([trial.descent for trial in trials], trying)
        margin = _margin_for_a_curve(self.evidence.readings, self.evidence.model.scale(self.leg.factor).averaging.bins)
        energies = [trial.energy() for trial in trials]
        energies[0] -= (1 - margin) * trials[0].energy_of_object()
        self._start = energies.index(min(energies))
        return Entry.of(trials[self._start])

    def other_counts(self, counts: list[int], progress: Progress) -> list[Entry]:
        """Return a trial for each number of materials, from the curve that has won."""
        x, start, trials = self._grey(self._start), _STARTS[self._start], []
        for levels in (flat_levels(x, self.evidence.dims, count) for count in counts):
            trials.append(CurveTrial(self.evidence, self.leg, x, levels, start, self._contrast))
        complete([trial.descent for trial in trials], progress)
        return [Entry.of(trial) for trial in trials]

    def again(self, entry: Entry, richer: Entry) -> Entry:
        """Return the better of a curve and the same materials sought anew, from the shapes of a `richer` one.

        A further level eases the way out of wrong shapes. If that is all that it did, it is not needed afterwards.
        """
        assert isinstance(richer.trial, CurveTrial)
        descent, leg = richer.trial.descent, replace(self.leg, steps=2 * self.leg.steps)
        levels = [level * descent.levels[-1] / entry.levels[-1] for level in entry.levels]
        trial = CurveTrial(self.evidence, leg, descent.x, levels, richer.trial.corrections, self._contrast)
        complete([trial.descent], Progress())
        return min(entry, Entry.of(trial), key=lambda one: one.score)

    def unstretched(self, trial: CurveTrial, leg: Leg) -> CurveTrial:
        """Return the trial with the lowest levels that fit about as well as any higher ones.

        On a short arc a faint object that is stretched along the rays fits nearly as well as the true one, and a fit
        that starts from a grey image ends there. Levels that are too high fit too, with a shrunken object.
        """
        best = trial
        for step in range(_TUNING.most_raises):
            denser = trial.denser(self._greys[self._start], leg, _TUNING.raise_by**step)
            complete([denser.descent], Progress())
            if denser.misfit() < _TUNING.worth_raising * best.misfit():
                best = denser
            elif step:
                break
        return best

    def with_spectrum(self, curve: Entry, given: tuple[float, ...] | None, progress: Progress) -> Entry:
        """Return the better of an entry and a spectrum of as many materials, which is tried if there is cause."""
        evidence, levels, grey = self.evidence, curve.levels, self._grey(0)
        has_cause = self.misses_something(curve) or levels[-1] > _TUNING.wide_contrast * levels[1]
        if len(levels) < 3 or levels[0] or not has_cause or evidence.readings.largest > _TUNING.darkest:
            return curve
        scale, prior = evidence.model.scale(self.leg.factor), Prior(evidence.prior.smoothness)
        start = first_coats(scale, prior, evidence.readings, evidence.fine_noise, len(levels), grey)
        trial = SpectrumTrial(evidence, self.leg, *start, given)
        complete([trial.descent], progress)
        entry = Entry.of(trial)
        # A spectrum can also fit one material better than a curve does, which speaks for no second one.
        return entry if entry.beats(curve, _TUNING.by_a_spectrum) and (given or not entry.lacks_one) else curve

    def misses_something(self, entry: Entry) -> bool:
        """Say whether an entry fits poorly, or has no level for the highest values of the grey image."""
        return entry.misfit > self.evidence.poor_fit or peak_of(self._grey(0)) > _TUNING.missed_peak * entry.levels[-1]

    def _grey(self, index: int) -> Tensor:
        """Return a grey image without the peaks on a round outline, where all that lies outside it has gone."""
        grey, support = self._greys[index], self.evidence.prior.support(self.evidence.model.scale(self.leg.factor))
        if support is None:
            return grey
        inside = extremes(support.to(grey), self.evidence.dims, 4)[0]
        return grey.clamp(max=peak_of(grey * inside))


def _margin_for_a_curve(readings: WeightedReadings, bins_per_pixel: int) -> float:
    """Return the share of the straight line's energy below which a curve is believed.

    A curve can explain a little of any misfit. It can also trade a pixel of the outline for density, which gains the
    more the smaller the object is.
    """
    widths = readings.shadow.sum(-1)
    width = float(widths[widths > 0].float().mean()) / bins_per_pixel
    tuning = TUNING.calibration
    return max(min(tuning.clearly_better, 1 - tuning.traded_width / width), tuning.surely_better)
