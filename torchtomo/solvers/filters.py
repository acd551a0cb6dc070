"""The ramp filter of filtered back-projection, and its windows."""

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..geometry import FanBeam, Grid, ParallelBeam
from ..geometry.values import as_float

# Functions of the frequency in cycles per bin, from 0 to 1/2.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: torch.cos(math.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(2 * math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(2 * math.pi * f),
}


class RampFilter:
    """Filter the views of a beam that turns about the point `axis`, for a grid.

    A filtered view does not end with the detector, and its tails are what cancels the object in the corners of the
    grid. So it is as wide as the grid's shadow, which reaches `reach` from the axis. Lengths are those on a detector
    through the axis: bin ``j`` of the result lies at ``first + j * spacing``. The source is at the distance `source`,
    which is infinite for a parallel beam. The views have the device and dtype of `like`.
    """

    def __init__(
        self, beam: ParallelBeam | FanBeam, grid: Grid, axis: tuple[float, float], window: str, like: Tensor
    ) -> None:
        self.source = as_float(beam.source_to_origin) if isinstance(beam, FanBeam) else math.inf
        self.spacing = spacing = beam.bin_size / beam.magnification
        self.reach = _shadow(grid, axis, self.source, beam.n_bins * spacing * 2 + math.dist(axis, grid.centre[:2]))
        first, last = (beam.bin_centres()[[0, -1]] / beam.magnification).tolist()
        before, after = (max(0, math.ceil((self.reach + end) / spacing)) for end in (first, -last))
        self.first, self.n_bins = first - before * spacing, before + beam.n_bins + after

        size = 2 * next_fast_len(beam.n_bins + max(before, after), real=True)
        self._padding = before, size - beam.n_bins - before
        arc_step = spacing / self.source if isinstance(beam, FanBeam) and beam.detector == "arc" else 0.0
        # Pixels wider than bins would otherwise pick up the noise of single bins.
        box_width = math.sqrt(max(0, (min(grid.spacing[-2:]) / spacing) ** 2 - 1))
        frequency = torch.fft.rfftfreq(size, dtype=torch.float64, device="cpu")
        self._response = (
            (_ramp(size, arc_step) * WINDOWS[window](frequency) * torch.sinc(box_width * frequency) / spacing)
            .to(like.dtype)
            .to(like.device)
        )

    def __call__(self, views: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(torch.nn.functional.pad(views, self._padding))
        return torch.fft.irfft(spectrum * self._response)[..., : self.n_bins]


def _shadow(grid: Grid, axis: tuple[float, float], source: float, limit: float) -> float:
    """Return how far from the axis the grid's shadow can reach, up to a limit."""
    radius = math.hypot(*grid.extent[-2:]) / 2 + math.dist(axis, grid.centre[:2])
    return min(radius / math.sqrt(max(1 - (radius / source) ** 2, 1e-6)), limit)


def _ramp(size: int, arc_step: float) -> Tensor:
    """Return the ramp's spectrum for unit bins. `arc_step` is the angle between them on an arc, or else zero."""
    # Sampling the ramp in space and not in frequency gets the mean right (Kak and Slaney, "Principles of
    # Computerized Tomographic Imaging", chapter 3).
    lag = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64, device="cpu").round()
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag).square(), 0)
    turns = lag * arc_step / math.pi
    kernel = torch.where(turns.abs() < 0.99, kernel / turns.sinc().square(), 0)
    kernel[0] = 1 / 4
    return torch.fft.rfft(kernel).real
