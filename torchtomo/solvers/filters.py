"""The ramp filter and its windows."""

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor

# Functions of the frequency in cycles per bin, from 0 to 1/2.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: torch.cos(math.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(2 * math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(2 * math.pi * f),
}


def ramp_filter(views: Tensor, window: str, margins: tuple[int, int], box_width: float, arc_step: float) -> Tensor:
    """Filter views of unit bins along their last dimension.

    Parameters
    ----------
    margins
        Bins to add before and after. A filtered view does not end with the detector, and its tails are what cancels
        the object in the corners of the grid.
    box_width
        The width in bins of a box to average over.
    arc_step
        The angle between the bins of an arc detector, or zero for a flat one.
    """
    bins = views.shape[-1]
    size = 2 * next_fast_len(bins + max(margins), real=True)
    # Sampling the ramp in space and not in frequency gets the mean right (Kak and Slaney, "Principles of
    # Computerized Tomographic Imaging", chapter 3).
    lag = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64).round()
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag).square(), 0)
    turns = lag * arc_step / math.pi
    kernel = torch.where(turns.abs() < 0.99, kernel / turns.sinc().square(), 0)
    kernel[0] = 1 / 4
    frequency = torch.fft.rfftfreq(size, dtype=torch.float64)
    response = torch.fft.rfft(kernel).real * WINDOWS[window](frequency) * torch.sinc(box_width * frequency)
    padded = torch.nn.functional.pad(views, (margins[0], size - bins - margins[0]))
    return torch.fft.irfft(torch.fft.rfft(padded) * response.to(views))[..., : bins + sum(margins)]
