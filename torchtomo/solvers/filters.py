"""The ramp filter of filtered back-projection, and its windows."""

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..geometry import FanBeam, ParallelBeam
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
    """Filter the views of a beam, for pixels of some size.

    A filtered view does not end with the detector, and its tails are what cancels the object in the corners of the
    grid. So it is as wide as the grid's shadow, which reaches `reach` from the axis. Lengths are those on a detector
    through the axis: bin ``j`` of the result lies at ``first + j * spacing``. The views have the device and dtype of
    `like`. With `of_differences`, it is given each bin's difference to the next, and so is the Hilbert transform.
    """

    def __init__(
        self,
        beam: ParallelBeam | FanBeam,
        reach: float,
        pixel: float,
        window: str,
        like: Tensor,
        of_differences: bool = False,
    ) -> None:
        self.spacing = spacing = beam.bin_size / beam.magnification
        first, last = (beam.bin_centres()[[0, -1]] / beam.magnification).tolist()
        before, after = (max(0, math.ceil((reach + end) / spacing)) for end in (first, -last))
        self.first, self.n_bins = first - before * spacing, before + beam.n_bins + after

        size = 2 * next_fast_len(beam.n_bins + max(before, after), real=True)
        self._padding = before, size - beam.n_bins - before + of_differences
        radius = beam.source_to_detector if isinstance(beam, FanBeam) and beam.detector == "arc" else math.inf
        kernel = _ramp(size, beam.bin_size / as_float(radius))
        # Pixels wider than bins would otherwise pick up the noise of single bins.
        box_width = math.sqrt(max(0, (pixel / spacing) ** 2 - 1))
        frequency = torch.fft.rfftfreq(size, dtype=torch.float64, device="cpu")
        response = torch.fft.rfft(_summed(kernel)) if of_differences else torch.fft.rfft(kernel).real
        response = response * WINDOWS[window](frequency) * torch.sinc(box_width * frequency) / spacing
        self._response = response.to(like.dtype.to_complex() if of_differences else like.dtype).to(like.device)

    def __call__(self, views: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(torch.nn.functional.pad(views, self._padding))
        return torch.fft.irfft(spectrum * self._response)[..., : self.n_bins]


def _ramp(size: int, arc_step: float) -> Tensor:
    """Return the ramp's kernel for unit bins. `arc_step` is the angle between them on an arc, or else zero."""
    # Sampling the ramp in space and not in frequency gets the mean right (Kak and Slaney, "Principles of
    # Computerized Tomographic Imaging", chapter 3).
    lag = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64, device="cpu").round()
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag).square(), 0)
    turns = lag * arc_step / math.pi
    kernel = torch.where(turns.abs() < 0.99, kernel / turns.sinc().square(), 0)
    kernel[0] = 1 / 4
    return kernel


def _summed(kernel: Tensor) -> Tensor:
    """Return the kernel whose differences are this even one. It is odd about the lag of one half."""
    later = kernel[: len(kernel) // 2].cumsum(0) - kernel[0] / 2
    return torch.cat([later, -later.flip(0)]).roll(1)
