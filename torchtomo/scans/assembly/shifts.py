"""Hold the shifts that a file records against its projections, since files disagree on their sign."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...io.readers.arrays import Frames
from ...io.readers.orientation import pixel_at_axis
from ...io.readers.raw import RawScan
from .source import FileSource

_NEGLIGIBLE = 0.1  # pixels, as a motor's reading jitters by
_FLOOR = 0.02  # of a misfit, below which no sign is better than another
_VIEWS, _ROWS = 32, 128  # that are read to judge by
_FEWEST = 8  # views or rows to judge by
_CLEARLY_LESS = 0.5


def checked_shifts(
    raw: RawScan, source: FileSource, turn: np.ndarray, radians: np.ndarray, geometry: dict[str, Any]
) -> np.ndarray:
    """Return how far the object lies from its usual place in each view, (views, 2), along the bins and the slices.

    They are those of `source`, which the matrix `turn` has yet to set upright. Under a point source, an object that
    sinks evenly as it turns is a helix, whose "rise" is added to `geometry`.
    """
    shifts = np.zeros((len(radians), 2))
    if raw.shifts is None:
        return shifts
    pixels, origin, is_drift = raw.shifts
    if len(pixels) != len(radians) or not np.isfinite(pixels).all():
        raw.warnings.append(
            f"{origin} does not hold a finite shift for each of the {len(radians)} views, and is ignored."
        )
        return shifts
    moving = np.abs(pixels).max(0) > _NEGLIGIBLE
    moving[1] &= source.data.length("slices") > 1
    if not moving.any():
        return shifts

    views = np.unique(np.linspace(0, len(radians) - 1, _VIEWS).round().astype(int))
    b = sample_views(source, views, _ROWS)
    misfits: list[Callable[[np.ndarray], float]] = [
        lambda steps: _sideways_misfit(b, radians[views], steps),
        lambda steps: _vertical_misfit(b, steps),
    ]
    for side in np.flatnonzero(moving).tolist():
        misfit = {sign: misfits[side](sign * pixels[views, side]) for sign in (1, -1, 0)}
        best = min(misfit, key=misfit.__getitem__)
        sign = best if misfit[best] < (1 if is_drift else _CLEARLY_LESS) * misfit[1] else 1
        shifts[:, side] = sign * pixels[:, side]
        name = ("sideways", "vertical")[side]
        if sign:
            reversed_ = ", whose sign the projections reverse" if sign < 0 else ""
            raw.found[f"{name} shifts"] = (
                f"up to {np.abs(shifts[:, side]).max():.3g} pixels undone, by {origin}{reversed_}"
            )
        else:
            raw.warnings.append(f"the {name} shifts in {origin} are ignored, since the projections do not show them.")
    if "source_to_origin" in geometry and not is_drift:
        _under_point_source(raw, shifts, np.sign(turn[1, 1]) * radians, geometry, source.data.length("bins"))
    for side, name in enumerate(("bins", "slices")):
        if (reach := np.abs(shifts[:, side]).max()) > source.data.length(name) / 4:
            raw.warnings.append(
                f"by {origin} the object moves by up to {reach:.0f} of the detector's {source.data.length(name)} "
                f"{name}. What that takes off the detector is missing from those views."
            )
    return shifts


def _under_point_source(
    raw: RawScan, shifts: np.ndarray, radians: np.ndarray, geometry: dict[str, Any], bins: int
) -> None:
    """Move the even part of the vertical shifts into the geometry, and warn if the rest is too large to undo."""
    pixel, height = pixel_at_axis(geometry)
    even = np.polynomial.Polynomial.fit(radians, shifts[:, 1], 1) if np.ptp(radians) else None
    if (
        even
        and geometry.get("beam") != "fan"
        and np.ptp(even(radians)) > max(1, 4 * np.ptp(shifts[:, 1] - even(radians)))
    ):
        shifts[:, 1] -= even(radians)
        geometry.setdefault("rise", float(even.deriv()(0)) * math.tau * height)
        geometry.setdefault("beam", "cone")
        raw.found["vertical shifts"] = f"a helix, by {raw.shifts and raw.shifts.origin}"
    # Moving an image is exact only for the plane through the axis. Nearer or farther parts move by more or less.
    if (error := np.abs(shifts).max() * bins / 2 * pixel / geometry["source_to_origin"]) > 0.5:
        raw.warnings.append(
            f"the object's shifts are undone by moving the images, which under a point source leaves errors of up to "
            f"{error:.2g} pixels far from the axis."
        )


def sample_views(source: FileSource, views: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the middle rows of some views, (slices, views, bins)."""
    data = source.data
    first = max((data.length("slices") - n_rows) // 2, 0)
    rows = range(first, min(first + n_rows, data.length("slices")))
    if data.order[0] != "views":
        return source.read(rows[:: max(len(rows) // _FEWEST, 1)]).sinogram.numpy()[:, views].mean(0, keepdims=True)
    return replace(source, data=replace(data, array=Frames(data.array, views))).read(rows).sinogram.numpy()


def _sideways_misfit(b: np.ndarray, radians: np.ndarray, shifts: np.ndarray) -> float:
    """The centre of mass of an object with air on both sides swings like a sine."""
    profiles = b.mean(0, dtype=float)
    air = profiles[:, [0, -1]]
    if len(radians) < _FEWEST or not np.ptp(air, axis=1).mean() + abs(air.mean()) < 0.5 * profiles.mean():
        return 0.0
    profiles -= air.mean(1, keepdims=True)
    with np.errstate(all="ignore"):
        centres = np.nan_to_num(profiles @ np.arange(profiles.shape[1]) / profiles.sum(1), posinf=0, neginf=0) - shifts
    terms = np.column_stack([np.ones_like(radians), np.cos(radians), np.sin(radians)])
    return float((centres - terms @ np.linalg.lstsq(terms, centres)[0]).std()) + _FLOOR


def _vertical_misfit(b: np.ndarray, shifts: np.ndarray) -> float:
    """A slice has the same mass in every view."""
    masses, rows = b.sum(2, dtype=float).T, np.arange(len(b))
    shared = rows[(rows + shifts.min() >= 0) & (rows + shifts.max() <= rows[-1])]
    if len(shared) < _FEWEST:
        return np.nan
    masses = np.array([np.interp(shared + shift, rows, mass) for shift, mass in zip(shifts, masses, strict=True)])
    masses -= masses.mean(1, keepdims=True)
    # Against the object's own contrast, so that rows of air, or of an even cylinder, favour no sign.
    return float(masses.std(0).mean() / max(masses.std(), 1e-12)) + _FLOOR
