"""Coarser copies of a scan: fewer pixels, with the detector's pixels and the views averaged to match."""

from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ...geometry import Grid
from ...operators import Projector
from ...operators.eigenvalues import largest_eigenvalue
from ..directions import direction_gaps
from .averaging import Averaging

_WIDEST_MATRIX = 640  # bins; up to here a product with the filter's matrix is faster than two transforms
# Cycles per detector: slower variations count for less, since scatter and drift live there.
_WIDEST_DIP = 30.0
# Power iterations for the misfit's largest curvature: twelve come within a tenth of it.
_POWER_ITERATIONS = 12
# Relative gain at which they stop early: a step with momentum stays stable if it is a third too long.
_POWER_TOLERANCE = 0.01
# Factor on their result, which approaches from below.
_LIPSCHITZ_MARGIN = 1.1


class Scale:
    """A scan as it is seen on a grid whose pixels are `factor` times as wide, with the detector moved by `shift` bins.

    Attributes
    ----------
    A : Projector
        The projector of this scale. It is the original if nothing had to be averaged.
    factor : float
        How many of the original pixels make the side of one here.
    averaging : Averaging
        Which of the original rays make each ray here.
    """

    def __init__(self, A: Projector, factor: int, shift: float = 0.0, most_views: int | None = None) -> None:
        shape = tuple(max(1, round(length / factor)) for length in A.grid.shape)
        self.factor = max(A.grid.shape) / max(shape)
        self.grid = Grid(shape, [size * self.factor for size in A.grid.spacing], A.grid.centre)
        self.averaging = Averaging(A.beam, self.grid, most_views)
        is_original = factor == 1 and not shift and self.averaging.beam.shape == A.data_shape
        self.A = A if is_original else self.shifted(shift)
        self._lipschitz: float | None = None
        self._filters: dict[torch.device, Tensor] = {}

    def shifted(self, shift: float) -> Projector:
        """Return this scale's projector with the scan's detector moved by `shift` of its bins."""
        beam = self.averaging.shifted_beam(shift)
        return Projector(beam, self.grid, "joseph") if beam.ndim == 2 else Projector(beam, self.grid)

    def average(self, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the readings of this scale, and the weight of each."""
        total, used = self.averaging.sum, (weights > 0).to(b.dtype)
        count = total(used).clamp(min=1)
        # A group with a gap is centred elsewhere than its ray, which matters where the profile is steep.
        complete = count / total(torch.ones_like(weights))
        return total(b * used) / count, total(weights) * complete**2

    def filter(self, data: Tensor) -> Tensor:
        """Return data with their slow variations along the detector weakened.

        Scatter and drift live there, and so many views agree on them that they would dictate the length of a step.
        """
        if (known := self._filters.get(data.device)) is None:
            known = self._filters[data.device] = self._make_filter().to(data)
        return data @ known if known.ndim == 2 else self._convolve(data, known)

    def lipschitz(self, like: Tensor) -> float:
        """Return a bound on the curvature of any misfit on this scale. For a volume `like`'s device computes it."""
        if self._lipschitz is None:
            like = like if self.grid.ndim == 3 else like.new_empty(0, device="cpu")
            A, weights = self.A, self.averaging.sum(like.new_ones(self.averaging.fine.shape))
            start = torch.randn(A.image_shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like) + 0.1
            curvature = largest_eigenvalue(
                lambda x: A.T(weights * self.filter(A(x))),
                start,
                iterations=_POWER_ITERATIONS,
                tolerance=_POWER_TOLERANCE,
            )
            self._lipschitz = _LIPSCHITZ_MARGIN * (curvature or 1.0)
        return self._lipschitz

    @cached_property
    def _padded(self) -> int:
        return 2 * next_fast_len(self.A.beam.n_bins, real=True)

    def _make_filter(self) -> Tensor:
        """Return the filter's spectrum or, for a narrow detector, its matrix."""
        bins = self.A.beam.n_bins
        frequency = (
            torch.fft.rfftfreq(self._padded, dtype=torch.float64, device="cpu") * bins + 0.5
        )  # cycles per detector
        # Below this frequency neighbouring views tell the same.
        crossover = min(1 / float(direction_gaps(self.A.beam).median()), _WIDEST_DIP)
        spectrum = frequency / (frequency + crossover)
        if bins > _WIDEST_MATRIX:
            return spectrum
        places = torch.arange(bins, device="cpu")
        return torch.fft.irfft(spectrum, self._padded)[(places[:, None] - places).abs()]

    def _convolve(self, data: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(data, self._padded) * spectrum, self._padded)[..., : data.shape[-1]]
