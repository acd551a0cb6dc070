"""Whether a part keeps its limits. It fails on a breach that is sure, and passes where none could have been missed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .result import Check, Outcome
from .tolerances import Limits

SURE = 3.0  # standard deviations, for the size of what was found
SURE_EVERYWHERE = 4.5  # for what may have been missed on a surface; no smaller bump is fitted
_NAMES = {
    "pore_diameter": "largest defect",
    "porosity": "porosity",
    "deviation": "largest deviation",
    "wall": "thinnest wall",
}


class Bounds(NamedTuple):
    """Values at points of the model, and the least and the most that each may be."""

    points: np.ndarray
    found: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def within(self, chosen: np.ndarray) -> "Bounds":
        return Bounds(*(values[chosen] for values in self))


class Evidence(NamedTuple):
    """What the limits are checked against.

    `hidden` holds even places inside the part, each for `volume_each` of it, where a pore of `high` might be missed.
    """

    diameters: Bounds  # of the compact defects
    is_void: np.ndarray  # for each of those
    hidden: Bounds
    volume_each: float
    deviations: Bounds  # their sizes, whatever their signs
    walls: Bounds


def check_limits(limits: Limits, evidence: Evidence, unit: str | None) -> Iterator[Check]:
    """Yield the check of each limit in each of its regions."""
    diameters, is_void, hidden, volume_each, deviations, walls = evidence
    pores = Bounds(*map(np.concatenate, zip(diameters, hidden, strict=True)))
    for quantity, bounds in ("pore_diameter", pores), ("deviation", deviations), ("wall", walls):
        for region, allowed, chosen in limits.zones(quantity, bounds.points):
            if chosen.any():
                yield _checked(quantity, region, allowed, bounds.within(chosen), f" {unit}" if unit else "")
            elif region is not None or not len(chosen):
                yield _empty(quantity, region, allowed)
    for region, allowed, chosen in limits.zones("porosity", pores.points):
        defects, places = np.split(chosen, [len(is_void)])
        if places.any():
            shares = porosity(
                diameters.within(defects & is_void), volume_each * places.sum(), hidden.high[places].max()
            )
            yield _checked("porosity", region, allowed, Bounds(np.zeros((0, 3)), *np.reshape(shares, (3, 1))), "")
        elif region is not None:
            yield _empty("porosity", region, allowed)


def porosity(diameters: Bounds, volume: float, hidden: float = 0.0) -> tuple[float, float, float]:
    """Return the share of a volume that some pores take, and the least and most, with one more that may be `hidden`."""
    found, low, high = (np.pi / 6 * values**3 / volume for values in diameters[1:])
    # The pores' errors are partly their own and partly shared, so they add neither in full nor in squares.
    less, more = (np.sqrt(abs(errors).sum() * np.linalg.norm(errors)) for errors in (found - low, high - found))
    total = float(found.sum())
    return total, max(total - float(less), 0.0), total + float(more) + np.pi / 6 * hidden**3 / volume


def overall(checks: tuple[Check, ...]) -> Outcome:
    """Return the outcome of the whole part."""
    outcomes = {check.outcome for check in checks}
    return "fail" if "fail" in outcomes else "undecided" if "undecided" in outcomes else "pass"


def _checked(quantity: str, region: str | None, allowed: float, bounds: Bounds, unit: str) -> Check:
    sign = -1 if quantity == "wall" else 1  # by which larger is worse
    best, worst = (bounds.low, bounds.high)[::sign]
    surest, doubted = int((sign * best).argmax()), int((sign * worst).argmax())
    found = sign * float((sign * bounds.found).max())

    def told(value: float) -> str:
        return f"{value:.2%}" if quantity == "porosity" else f"{value:.3g}{unit}"

    outcome: Outcome = "undecided"
    place, subject = doubted, f"The {_NAMES[quantity]}{f' in {region}' if region else ''}"
    if sign * best[surest] > sign * allowed:
        outcome, place, reason = "fail", surest, f"{subject} is {told(found)}, beyond the limit of {told(allowed)}."
    elif sign * worst[doubted] <= sign * allowed:
        outcome, place = "pass", int((sign * bounds.found).argmax())
        reason = f"{subject} is no worse than {told(worst[doubted])}, within the limit of {told(allowed)}."
    elif np.isinf(worst[doubted]):
        reason = f"{subject} is unknown, since the views do not show all of the part. Move it into view, or add views."
    else:
        reason = (
            f"{subject} {f'seems to be {told(found)}' if found else 'is too small to show'}, but these views cannot "
            f"rule out {told(worst[doubted])}, and the limit is {told(allowed)}. More views or dose would tell."
        )
    has_place = len(bounds.points) and (outcome != "pass" or found)
    x, y, z = bounds.points[place].tolist() if has_place else (0, 0, 0)
    low, high = sorted((float(best[surest]), float(worst[doubted])))
    return Check(quantity, region, allowed, found, low, high, outcome, reason, (x, y, z) if has_place else None)


def _empty(quantity: str, region: str | None, allowed: float) -> Check:
    """A limit that applies to nothing is likely a slip, and must not let a part pass."""
    what = {"wall": "wall", "deviation": "surface"}.get(quantity, "material")
    reason = f"{f'The region {region}' if region else 'The model'} holds no {what}, so {quantity} cannot be checked."
    return Check(
        quantity, region, allowed, 0.0, 0.0, np.inf, "undecided", reason + " Check its coordinates." * bool(region)
    )
