"""Hold the tilt axis that a file states against its projections.

A stack keeps its header when it is aligned or mirrored, and programs disagree on the angle's sign.
"""

import math

import numpy as np

from .layout import Arranged
from .raw import RawScan

_VIEWS, _SIDE = 8, 256  # the images that are judged by, and the most pixels along them
_SMALLEST_SIDE = 16
_CLEARLY_LESS = 0.5


def checked_tilt_axis(raw: RawScan, data: Arranged) -> float:
    """Return the file's tilt axis in degrees, unless the projections clearly turn about its mirror image or none."""
    stated = raw.tilt_axis or 0.0
    if not stated or data.order[0] != "views" or min(data.array.shape[1:]) < _SMALLEST_SIDE:
        return stated
    step = math.ceil(max(data.array.shape[1:]) / _SIDE)
    views = np.unique(np.linspace(0, data.length("views") - 1, _VIEWS).round().astype(int))
    images = [data.array[slice(view, view + 1), slice(None, None, step), slice(None, None, step)][0] for view in views]
    masses = [_mass(np.nan_to_num(image.astype(float), posinf=0, neginf=0)) for image in images]
    misfits = {degrees: _misfit(masses, degrees) for degrees in (stated, -stated, 0.0)}
    best = min(misfits, key=misfits.__getitem__)
    if not misfits[best] < _CLEARLY_LESS * misfits[stated]:
        return stated
    raw.warnings.append(
        f"the file puts its tilt axis at {stated:g}° from the images' columns, but the projections turn about one at "
        f"{best:g}°, which is taken. tilt_axis= (--tilt-axis) gives another."
    )
    return best


def _mass(image: np.ndarray) -> np.ndarray:
    """Return what is about proportional to the object's thickness, in a bright-field or a dark-field image."""
    background = np.median(np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]]))
    is_bright_field = image.mean() < background and image.min() > 0
    return np.log(background / image) if is_bright_field else image - background


def _misfit(masses: list[np.ndarray], degrees: float) -> float:
    """A slice across the true axis has the same mass in every view. Return how much it varies, against its size."""
    down, across = np.indices(masses[0].shape)
    along = down * math.cos(math.radians(degrees)) - across * math.sin(math.radians(degrees))
    slices = ((along - along.min()) / 2 + 0.25).astype(int).ravel()
    profiles = np.array([np.bincount(slices, mass.ravel()) for mass in masses])
    return float(np.linalg.norm(profiles - profiles.mean(0))) / max(float(np.linalg.norm(profiles)), 1e-30) + 0.01
