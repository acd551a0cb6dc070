"""The part of a scan that its geometry is tested on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ....geometry import ConeBeam, FanBeam, ParallelBeam
from ....geometry.values import as_float
from ...detector import axis_of, central_row_of, with_axis
from ...scan import Scan
from ..axis import LEAST_BINS, Axis
from ..axis_by_mass import axis_by_mass
from ..profiles import median_of_five, noise
from .consistency import POOR, Fit, Lattice

_LEAST_VIEWS = 4
_FEW_VIEWS = 25  # odd, so that those of a full turn are not each other's opposites
_EDGE = 0.05  # of the highest reading: a view that ends lower ends in air
_SPIKE = 0.5  # of the highest reading: a bin that stands out from its neighbours by more is faulty
_CLEARLY = 0.5  # of the misfit about the stated axis
_LEVEL = 0.01  # radians: rays this near to the source's plane are those of a fan
_WIDE_ARC = math.radians(120)  # over less, a moved axis looks like a moved object


@dataclass(frozen=True, eq=False)
class Plane:
    """Line integrals (slices, views, bins) and their beam in a plane. They are `whole` if each view ends in air."""

    b: np.ndarray
    beam: ParallelBeam | FanBeam
    whole: bool

    @classmethod
    def of(cls, scan: Scan, sample: Tensor) -> "Plane | None":
        """Return a `sample` of the slices, or a cone's rows at the source's height. None means that none can tell."""
        beam = scan.beam
        if beam.requires_grad or beam.n_views < _LEAST_VIEWS or beam.n_bins < 2 * LEAST_BINS:
            return None
        if isinstance(beam, ConeBeam) and not as_float(beam.rise):
            row, reach = central_row_of(beam), _LEVEL * as_float(beam.source_to_detector) / as_float(beam.row_size)
            reach = min(max(reach, 1), 2)
            if not (rows := range(max(math.ceil(row - reach), 0), min(math.floor(row + reach) + 1, beam.n_rows))):
                return None
            sample = scan._source.read(rows).sinogram.detach().to("cpu", torch.float32).mean(0, keepdim=True)
            beam = beam.central_fan()
        if not isinstance(beam, ParallelBeam | FanBeam):
            return None
        smooth = median_of_five(sample)
        low, high = float(smooth.min()), float(smooth.max())
        if high - low <= 10 * noise(sample):
            return None
        sample = torch.where((sample - smooth).abs() > _SPIKE * (high - low), smooth, sample)
        ends = (smooth[..., [0, -1]] - smooth.amin(-1, keepdim=True)).amax((0, 2))
        return cls(sample.double().numpy(), beam, bool(ends.quantile(0.9) < _EDGE * high + 5 * noise(sample)))

    @property
    def angles(self) -> np.ndarray:
        return self.beam.angles.detach().cpu().double().numpy()

    @property
    def shows_axis(self) -> bool:
        around = np.sort(self.angles % math.tau)
        return bool(math.tau - np.diff(around, append=around[0] + math.tau).max() >= _WIDE_ARC)

    def of_views(self, views: np.ndarray) -> "Plane":
        return replace(self, b=self.b[:, views], beam=self.beam[torch.from_numpy(views)])

    def few_views(self) -> np.ndarray:
        """Return views that are spread over the scan, and enough to test it by."""
        count = min(self.beam.n_views, _FEW_VIEWS)
        return self.angles.argsort(kind="stable")[np.arange(count) * self.beam.n_views // count]

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.beam, self.whole)

    def fit(self, *errors: str) -> Fit:
        """Fit the axis if the views show it, and these errors of each view."""
        return self.lattice.fit(self.b, {*errors, "axis"} if self.shows_axis else set(errors))

    def axis(self) -> Axis | None:
        """Return the axis about which the views agree best, if they agree clearly better than about the stated one."""
        if not self.whole or not self.shows_axis:
            return None
        few = self.of_views(self.few_views())
        stated, centred = few.lattice.fit(few.b, {"gains"}).misfit, few.centred()
        fit = centred.lattice.fit(few.b, {"gains", "axis"})
        if not fit.misfit < min(_CLEARLY * stated, POOR):
            return None
        # The misfit grows in proportion to the axis's error, and equals the fit's own at about this error.
        # Many views average a part of that away.
        axis = axis_of(centred.beam) - float(fit.shifts[0])
        error = abs(axis - axis_of(self.beam)) * fit.misfit / stated * max(1 / 4, _LEAST_VIEWS / few.beam.n_views)
        return Axis(axis, error, "consistency") if 0 <= axis <= self.beam.n_bins - 1 else None

    def centred(self) -> "Plane":
        """Return the plane with its axis about where the centre of mass puts it, from where a fit can go on."""
        found = axis_by_mass(self.b, self.angles, self.beam) if self.whole and self.shows_axis else None
        return replace(self, beam=with_axis(self.beam, found[0])) if found and math.isfinite(found[0]) else self
