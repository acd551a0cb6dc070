"""The readings of some images, each with the trust that it deserves."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..devices import CPU
from ..kernels.dispatch import choose
from ..operators import Projector
from ..solvers.checks import check_readings
from ..solvers.noise import roughness
from .calibration import MOST_ATTENUATION

_FEW_PHOTONS = 3.0  # the logarithm of fewer says little, and reads too low
# Of the largest reading: a ray above this clearly passes through the object.
SHADOW_SHARE = 0.1
# Of all rays: so many of the highest readings may be outliers.
_OUTLIER_SHARE = 0.002
# Of the highest reading: the largest is never less, since a wire's shadow may be all the outliers that there are.
_LEAST_LARGEST = 0.25
# The order of the differences that measure noise: the fourth takes no notice of a smooth profile.
_DIFFERENCE_ORDER = 4
# Bins between the terms of a difference: a scintillator's blur makes direct neighbours agree too well.
_DIFFERENCE_LAG = 2
# Readings: the median of fewer differences is too unsteady to measure noise by.
LEAST_DIFFERENCES = 50
# Bands of attenuation, each with its own noise: enough for a slope, after the one at the object's edge is dropped.
_NOISE_BANDS = 6
# Per unit of the reading: the log of counting noise grows by 0.5, and a faster growth is structure.
_MOST_NOISE_GROWTH = 0.6
# Slices of a stack that its shared values are estimated on: three see its bottom, middle and top.
SAMPLED_SLICES = 3


@dataclass(frozen=True)
class WeightedReadings:
    """Readings and their weights, ``(images, *data shape)`` in float32. An image is a slice or a volume.

    A weight is 1 for a typical ray, less where few photons are left, and 0 for a ray that is ignored. So are the
    rays that no photon passes, which say only that much lies in their way: `starved` is their number.
    """

    b: Tensor
    weights: Tensor
    starved: int = 0

    @classmethod
    def of(cls, A: Projector, b: Tensor, ignore: Tensor | None = None) -> "WeightedReadings":
        """Check readings of any batch shape, and weigh each image's by its own noise."""
        if not isinstance(A, Projector):
            raise TypeError(f"the automatic method needs a Projector, for its geometry, but A is a {type(A).__name__}.")
        b, ignore, _ = check_readings(A, b, ignore)
        used = torch.ones_like(b) if ignore is None else (~ignore).expand_as(b)
        b, used = (values.detach().float().reshape(-1, *A.data_shape) for values in (b, used))
        alike = cls(b, used)
        dark = torch.cat([alike[[index]]._starved() for index in range(len(alike))])
        lit = cls(alike.b, alike.weights * ~dark)
        return cls(lit.b, torch.cat([lit[[index]]._counting_weights() for index in range(len(lit))]), int(dark.sum()))

    def __len__(self) -> int:
        return len(self.b)

    def __getitem__(self, images: list[int]) -> "WeightedReadings":
        return WeightedReadings(self.b[images], self.weights[images])

    def to(self, device: torch.device) -> "WeightedReadings":
        return self if self.b.device == device else WeightedReadings(self.b.to(device), self.weights.to(device))

    @cached_property
    def used(self) -> Tensor:
        """Which rays count at all."""
        return self.weights > 0

    @cached_property
    def largest(self) -> float:
        """The largest reading, but for a few outliers."""
        readings = self.b[self.used]
        if not len(readings):
            return 0.0
        highest = readings.topk(math.floor(_OUTLIER_SHARE * len(readings)) + 1).values
        return max(float(highest[-1]), _LEAST_LARGEST * float(highest[0]))

    @cached_property
    def shadow(self) -> Tensor:
        """Which rays clearly pass through the object."""
        return self.used & (self.b > SHADOW_SHARE * max(self.largest, 0))

    @property
    def air(self) -> Tensor:
        """Which rays pass beside the object, or only graze it."""
        return self.used & ~self.shadow

    def roughness(self, among: Tensor, lag: int = _DIFFERENCE_LAG) -> Tensor:
        """Return, like `b`, a figure whose `nanmedian` is the noise. It is NaN unless its bins are `among` these."""
        return roughness(self.b, among, order=_DIFFERENCE_ORDER, lag=lag)

    def _starved(self) -> Tensor:
        """Return the rays with hardly a photon left, of the number that the air's noise shows."""
        noise = float(self.roughness(self.air).nanmedian().nan_to_num(0))
        dark = self.used & (self.b > -math.log(_FEW_PHOTONS * noise**2 or 1e-300))
        if not dark.any() or self.largest > MOST_ATTENUATION or _FEW_PHOTONS * noise**2 > 0.1:
            return torch.zeros_like(dark)
        # Noise of another kind leaves such rays smooth. Counts scatter widely there, or all read as nothing.
        is_counted = (
            self.roughness(dark, lag=1).nanmedian() > 0.2 or (self.b[dark] == self.b.max()).float().mean() > 0.2
        )
        return dark & bool(is_counted)

    def _counting_weights(self) -> Tensor:
        """Counting noise grows as ``exp(b / 2)``. The rate is fitted: other noise does not, and b may be scaled."""
        sizes = self.roughness(self.used)
        chosen = self.shadow & sizes.isfinite()
        if chosen.sum() < _NOISE_BANDS * LEAST_DIFFERENCES:
            return self.weights
        readings, order = self.b[chosen].sort()
        # The lowest band is left out: it lies at the object's edge, where the profile is anything but smooth.
        centres, noises = (
            torch.stack([band.median() for band in values.tensor_split(_NOISE_BANDS)[1:]])
            for values in (readings, sizes[chosen][order])
        )
        if not noises.all() or centres[0] == centres[-1]:
            return self.weights
        offsets = centres - centres.mean()
        rate = ((offsets * noises.log()).sum() / offsets.square().sum()).clamp(0, _MOST_NOISE_GROWTH)
        return self.weights * (-2 * rate * (self.b.clamp(max=readings[-1]) - readings.median()).clamp(min=0)).exp()


def signal(b: Tensor) -> Tensor:
    """Return how much of the object each image's readings show: the sum of their squares, in float64 on the CPU."""
    return b.detach().flatten(1).norm(dim=1).cpu().double().square()


def choose_sample(signals: Tensor, most: int = SAMPLED_SLICES) -> list[int]:
    """Return a few images that split a stack's `signal` evenly, since those above and below an object show nothing."""
    count = min(most, SAMPLED_SLICES)
    if len(signals) <= count:
        return list(range(len(signals)))
    targets = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count * signals.sum()
    return torch.searchsorted(signals.cumsum(0), targets).unique().tolist()


def searching_device(device: torch.device) -> torch.device:
    """Return the device for the search of readings on this one. Without kernels it would only wait for launches."""
    return device if choose("the automatic method", device) == "triton" else CPU


def estimating_device(A: Projector, device: torch.device) -> torch.device:
    """Return the device for the estimates and the last checks.

    Those of slices are many small steps with a decision after every tenth, which a CPU takes faster than it could
    hand them to a GPU.
    """
    return searching_device(device) if isinstance(A, Projector) and A.grid.ndim == 3 else CPU
