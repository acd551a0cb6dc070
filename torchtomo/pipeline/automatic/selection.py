"""Pick a setting from the errors of a few that were tried."""

from collections.abc import Sequence


def lowest_point(candidates: Sequence[float], errors: Sequence[float]) -> float:
    """Return the best value in the range of a geometric series, by a parabola through the lowest error.

    Examples
    --------
    >>> lowest_point([1, 4, 16, 64], [9.0, 1.0, 1.0, 9.0])
    8.0
    """
    best = min(range(len(errors)), key=errors.__getitem__)
    middle = min(max(best, 1), len(errors) - 2)
    before, at, after = errors[middle - 1 : middle + 2]
    if not before - 2 * at + after > 0:
        return float(candidates[best])
    shift = min(max((before - after) / (2 * (before - 2 * at + after)), -1), 1)
    return float(candidates[middle] * (candidates[1] / candidates[0]) ** shift)
