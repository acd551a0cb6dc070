"""Find stripes with sharp borders, of any width, that last for all or a part of the scan.

Such a stripe is a step up and an equal step down, which come and go together and stay on their bins. An edge of the
object lingers on a bin too, where its path turns, but it arrives from the next bin and leaves for it.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ....solvers.noise import median
from ..profiles import MAD_TO_SIGMA, median_of_five

_SECTORS = 24
_SHORTEST = 3  # sectors
_SIGMAS = 5
_LEAST_STEP = 0.002  # of the contrast
_WIDEST = 1 / 4  # of the detector
_MISMATCH = 0.25  # between the two steps, as a share of their sum
_NARROWEST_BOX = 4  # bins: a wire's shadow has too few to show its shape
_MOST_KINK = 0.2  # of a step: the change of slope across it, which is at least 0.4 at a round edge
_LEAST_MIRRORED = 0.3  # of a step, which a tube has across the axis


def find_sharp_stripes(b: Tensor, scale: Tensor, axes: Tensor) -> list[tuple[int, int, int]]:
    """Return the slice, the first bin and the stop of each stripe. The slices of `b` have the contrast `scale`."""
    groups = torch.nn.functional.adaptive_avg_pool2d(b, (min(b.shape[1], 5 * _SECTORS), None))
    steps = _steps(groups)
    # A median along the views drops the edges that only pass by.
    first = torch.linspace(0, steps.shape[1] - 5, _SECTORS, device=b.device).round().long()
    sectors = median_of_five(steps[:, first[:, None] + torch.arange(5, device=b.device)].movedim(2, -1))[..., 2]
    found = []
    for index, (one, rises) in enumerate(zip(sectors.cpu().numpy(), groups.mean(1).diff().cpu().numpy(), strict=True)):
        steady = np.median(one, 0)
        for pair in _borders(one, steady, _LEAST_STEP * scale[index].item()):
            is_round = any(_is_mirrored(one, steady, pair, axis) for axis in axes[index].flatten().tolist())
            if not is_round or _is_box(rises, pair):
                found.append((index, pair[0] + 1, pair[1] + 1))
    return found


def sharp_offsets(b: Tensor, start: int, stop: int) -> Tensor:
    """Return what each view of a sinogram (views, bins) reads too much in one stripe."""
    sides = [_steps(b[:, max(0, border - 3) : border + 3])[:, min(border, 3) - 1] for border in (start, stop)]
    offsets = (sides[0] - sides[1]) / 2
    reach = min(max(3, len(b) // _SECTORS), 15)
    padded = torch.nn.functional.pad(offsets[None], (reach, reach), "reflect")[0]
    smooth, typical = median(padded.unfold(0, 2 * reach + 1, 1), 1), offsets.median()
    low, high = smooth.detach().cpu().quantile(smooth.new_tensor([0.05, 0.95], device="cpu"))
    return typical.expand_as(offsets) if high - low < typical.abs() / 2 else smooth


def _steps(b: Tensor) -> Tensor:
    """Return the rise from each bin to the next, beyond the slope around it."""
    rises = b.diff()
    return rises - median_of_five(rises)


def _borders(steps: np.ndarray, steady: np.ndarray, least: float) -> list[tuple[int, int]]:
    """Return the pairs of borders in the steps (sectors, bins - 1) of one slice, whose median is `steady`."""
    changes = steps - steady
    pairs: list[tuple[int, int]] = []
    for values, usual, shortest in (steps, steady, _SECTORS // 2), (changes, changes, _SHORTEST):
        lasting = _lasting(values, shortest)
        # The running median makes a fifth of the steps zero, so their median would understate them.
        threshold = max(_SIGMAS * MAD_TO_SIGMA * np.quantile(abs(usual), 0.6), least)
        taken = {border for pair in pairs for border in pair}
        tall = np.flatnonzero(abs(lasting) > threshold).tolist()
        borders = [j for j in tall if j not in taken and _stays(values, lasting, j)]
        pairs += _paired(values, borders)
    return pairs


def _lasting(steps: np.ndarray, sectors: int) -> np.ndarray:
    """Return the largest step, up or down, that each border keeps for so many sectors in a row."""
    inner = slice(sectors // 2, len(steps) - (sectors - 1) // 2)
    up = ndimage.minimum_filter1d(steps, sectors, 0)[inner].max(0)
    down = ndimage.maximum_filter1d(steps, sectors, 0)[inner].min(0)
    return np.where(up > -down, up.clip(min=0), down.clip(max=0))


def _stays(steps: np.ndarray, lasting: np.ndarray, border: int) -> bool:
    """Tell whether a step comes and goes in its place, and is not found beside it just before or after."""
    near = steps[:, max(0, border - 2) : border + 3] / lasting[border]
    is_on = steps[:, border] / lasting[border] > 0.6
    around = ndimage.maximum_filter1d(is_on, 3) & ~is_on
    beside = np.delete(near - np.median(near[is_on], 0).clip(min=0), min(border, 2), 1)
    return not (beside[around] > 0.4).any()


def _paired(steps: np.ndarray, borders: list[int]) -> list[tuple[int, int]]:
    """Pair the borders whose steps cancel, the nearest first."""
    places, own = np.array(borders, int), steps[:, borders].T
    widths = places - places[:, None]
    lefts, rights = np.nonzero((widths > 0) & (widths <= _WIDEST * steps.shape[1]))
    cancel = abs(own[lefts] + own[rights]).sum(1) < _MISMATCH * abs(own[lefts] - own[rights]).sum(1)
    pairs, free = [], set(borders)
    for left, right in sorted(zip(places[lefts[cancel]], places[rights[cancel]], strict=True), key=np.ptp):
        if {left, right} <= free:
            free -= {left, right}
            pairs.append((int(left), int(right)))
    return pairs


def _is_box(rises: np.ndarray, pair: tuple[int, int]) -> bool:
    """Tell whether the slope is the same on both sides of each border. At a round edge it goes as a square root."""
    borders = np.array(pair)
    if pair[0] < 1 or pair[1] > len(rises) - 2 or pair[1] - pair[0] < _NARROWEST_BOX:
        return False
    before, after = rises[borders - 1], rises[borders + 1]
    return bool((abs(after - before) < _MOST_KINK * abs(rises[borders] - (before + after) / 2)).all())


def _is_mirrored(steps: np.ndarray, steady: np.ndarray, pair: tuple[int, int], axis: float) -> bool:
    """Tell whether there are such steps across the axis too, as there are in a tube.

    The bins sample a wall at another place on each side, so its steps there differ in size, in number and even in sign.
    """
    for border in pair:
        mirror, size = round(2 * axis - border - 1), np.quantile(abs(steps[:, border]), 0.9)
        if abs(steady[max(0, mirror - 3) : max(0, mirror + 4)]).max(initial=0) <= _LEAST_MIRRORED * size:
            return False
    return True
