"""Tell the shadow of a collimator's blade from an object that covers the detector's edge.

A blade is equally thick all along the edge and in every view, and its shadow ends in a narrow, even penumbra. The
outline of a round object falls ever more steeply instead, and the wall of a tube trails off towards the middle.
"""

import numpy as np

LEAST_DEPTH = 0.7  # the line integral of a blade that stops half of the beam

_FARTHEST = 0.4  # the share of the detector that one blade may cover
_MOST_PLACES, _MOST_VIEWS = 128, 32  # that are judged by
_OPAQUE = 5.0  # the least line integral that a reading with no counts stands for
_OPEN_QUANTILE = 0.1  # of a line's readings: low, so that an object in some of them plays no part
_WIDEST_PENUMBRA = (6, 0.2)  # in lines or as a share of the detector, whichever is more
_STEEP = 0.1  # the share of the steepest rise in intensity that still belongs to the penumbra
_LOPSIDED = 1.5  # how much longer than the other one half of the penumbra may be, beside a line for the sampling
_UNEVEN, _BULGE = 0.15, 0.03  # shares of its depth by which a shadow may vary, and be deeper in its middle
_MOST_OPEN = 0.2  # the share of the places along a blade at which its evenness is judged
_PARTS = 10  # of a shadow, whose depths are compared
_FAINT = 0.005  # a fall from one line to the next that is no longer worth cropping
_SIGMAS = 3


def lit_lines(b: np.ndarray, least_depth: float = LEAST_DEPTH) -> range:
    """Return the lines of a detector, either its bins or its rows, that no blade shades.

    Parameters
    ----------
    b : (places along a line, views, lines)
        Line integrals, with any offset. Those that are not finite had no counts.
    least_depth : float
        The line integral of the thinnest blade that is looked for.

    Examples
    --------
    >>> b = np.zeros((3, 5, 20))
    >>> b[..., :4] = 3
    >>> lit_lines(b)
    range(4, 20)
    """
    b = b[:: -(-len(b) // _MOST_PLACES), :: -(-b.shape[1] // _MOST_VIEWS)]
    is_dark = ~np.isfinite(b)
    if is_dark.all() or b.shape[-1] < 2 * _WIDEST_PENUMBRA[0]:
        return range(b.shape[-1])
    if is_dark.any():
        b = np.where(is_dark, max(b[~is_dark].max(), b[~is_dark].min() + _OPAQUE), b)
    profile = openness(b)
    before, after = (_shaded(b[..., ::way], profile[::way], least_depth) for way in (1, -1))
    return range(before, b.shape[-1] - after)


def openness(b: np.ndarray) -> np.ndarray:
    """Return what each line reads where it is least covered."""
    return np.quantile(b, _OPEN_QUANTILE, axis=(0, 1))


def _shaded(b: np.ndarray, profile: np.ndarray, least_depth: float) -> int:
    """Return how many of the first lines a blade shades."""
    reach, widest = int(_FARTHEST * len(profile)), max(_WIDEST_PENUMBRA[0], _WIDEST_PENUMBRA[1] * len(profile))
    if profile[0] - profile[: reach + 1].min() < least_depth:
        return 0
    rises = np.diff(np.exp(profile.min() - profile))
    # The first rise that leaves the dark, since an object's outline farther in may be steeper.
    left = int(np.argmax(profile[0] - profile >= least_depth))
    steepest = int(rises[: min(left + int(widest), reach)].argmax())
    end = steepest + int(np.argmax(rises[steepest:] < _STEEP * rises[steepest]))
    top = int(profile[: end + 1].argmax())
    fall = profile[top : end + 1] - profile[end]
    if not steepest < end <= reach or profile[0] - profile[end] < max(least_depth, fall[0] / 2):
        return 0
    light = np.exp(-fall)
    deep, half, shallow = (_crossing(fall / fall[0], share) for share in (0.9, 0.5, 0.1))
    dim, middle, bright = (_crossing((1 - light) / (1 - light[0]), share) for share in (0.9, 0.5, 0.1))
    is_outline = half - deep > _LOPSIDED * (shallow - half) + 1
    is_wall = bright - middle > _LOPSIDED * (middle - dim) + 1
    if is_outline or is_wall or bright - dim > widest:
        return 0
    # What leaks through a blade shows the object too, while scatter in its shadow does not.
    shadow, beside = b[..., max(top + int(deep) - 1, 0) : top + int(deep) + 1].mean(-1), b[..., end + 1]
    is_open = beside.mean(1) <= np.quantile(beside.mean(1), _MOST_OPEN)
    if not any(_is_even(values, is_open, fall[0]) for values in (shadow, shadow - beside)):
        return 0
    # The penumbra's faint tail, and the wedge of a blade that is a little askew.
    last, steady = min(end + int(widest / 2), len(profile) // 2 - 1), np.median(b, axis=1)
    while end < last and (
        profile[end] - profile[end + 1] > _FAINT * (1 + profile[end + 1] - profile[last])
        or (steady[:, end] - steady[:, end + 2]).max() > least_depth
    ):
        end += 1
    return end


def _crossing(falling: np.ndarray, level: float) -> float:
    """Return where a curve from 1 to 0 last passes a level."""
    index = np.flatnonzero(falling >= level)[-1]
    return float(index + (falling[index] - level) / (falling[index] - falling[index + 1]))


def _is_even(shadow: np.ndarray, is_open: np.ndarray, depth: float) -> bool:
    """Tell whether a shadow (places, views) is alike where it is open, and not shallower at its ends like a stage's."""
    steps = np.diff(shadow[is_open], axis=int(shadow.shape[1] > 1))
    noise = float(np.abs(steps - np.median(steps)).mean()) if steps.size else 0.0
    noise = min(noise, float(np.abs(np.diff(shadow, axis=0)).mean())) if len(shadow) > 1 else noise
    low, high = np.quantile(shadow[is_open], [0.1, 0.9])
    parts = [float(part.mean()) for part in np.array_split(shadow, _PARTS)] if len(shadow) >= _PARTS else [0.0]
    bulge = max(parts) - max(parts[0], parts[-1])
    return bool(high - low <= _UNEVEN * depth + _SIGMAS * noise and bulge <= _BULGE * depth + noise / 2)
