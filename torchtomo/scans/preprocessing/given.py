"""Corrections whose values the user gives. Slices, views and bins count as in the scan that `preprocess` was given."""

import os
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from torch import Tensor

from ...arguments import as_tensor, check_count
from ...geometry.detector import with_axis
from ...io.readers.raw import parsing
from ..readings import Readings, Source, as_slice
from ..scan import Scan
from .open_beam import subtract_open_beam
from .selection import as_range, leave_out_views


@dataclass(frozen=True)
class _PerSlice:
    """Another source's slices, each changed by a function of its own part of `values` (slices or 1, views, bins)."""

    source: Source
    function: Callable[[Tensor, Readings], Readings]
    values: Tensor

    def read(self, slices: range) -> Readings:
        readings = self.source.read(slices)
        values = self.values if len(self.values) == 1 else self.values[as_slice(slices)]
        return self.function(values.to(readings.sinogram.device), readings)


def as_option(value: Any) -> Any:
    """Return True or False for whatever means yes or no, as the whole numbers 1 and 0 do, and else the value."""
    return bool(value) if isinstance(value, int | np.integer | np.bool_) and value in (0, 1) else value


def as_margins(pad: Any) -> tuple[int, int]:
    """Return how many bins to add before and after the measured ones."""
    pair = tuple(pad) if isinstance(pad, tuple | list) else (pad, pad)
    if len(pair) != 2:
        raise ValueError(f"pad= (--pad-bins) must be a number of bins, or (before, after), but is {pad!r}.")
    before, after = (check_count("pad= (--pad-bins)", count, least=0) for count in pair)
    return before, after


def with_lost_views(scan: Scan, views: Any) -> Scan:
    is_lost = _as_choice("lost_views= (--drop-views)", views, scan.beam.n_views)
    if is_lost.all():
        raise ValueError("lost_views= (--drop-views) names every view. Name only those to leave out.")
    return leave_out_views(scan, is_lost) if is_lost.any() else scan


def with_open_beam(scan: Scan, level: Any) -> Scan:
    if isinstance(level, str | slice):
        air = _as_choice("open_beam= (--air)", level, scan.beam.n_bins)
        if not air.any():
            raise ValueError("open_beam= (--air) names no bins. Name those that the object never covers.")
        return scan._after({"step": "open beam", "air": int(air.sum()), "given": True}, partial(_without_air, air))
    levels = _as_array("open_beam= (--open-beam-level)", level, [(), (scan.beam.n_views,)]).double()
    step = {"step": "open beam", "level": levels.mean().item(), "given": True}
    return scan._after(step, _source=_PerSlice(scan._source, _subtract, levels.reshape(1, -1, 1)))


def with_given_axis(scan: Scan, axis: Any) -> Scan:
    if isinstance(axis, bool) or not isinstance(axis, Real | Tensor):
        raise TypeError(f"axis= (--axis) must be the number of a bin, but is {axis!r}.")
    step = {"step": "axis", "bin": float(axis), "given": True}
    return scan._after(step, beam=with_axis(scan.beam, float(axis)), _unaligned=scan._unaligned - {"axis"})


def with_dead_pixels(scan: Scan, pixels: Any) -> Scan:
    name = "outliers= (--dead-pixels)"
    if _is_file(pixels) or getattr(pixels, "ndim", 1) > 1:
        is_dead = _per_pixel(name, pixels, scan) != 0
    else:
        is_dead = _as_choice(name, pixels, scan.beam.n_bins).reshape(1, 1, -1)
    if is_dead.all():
        raise ValueError(f"{name} marks every pixel. Mark the dead ones with True or 1, and the others with 0.")
    step = {"step": "dead and hot pixels", "share": is_dead.double().mean().item(), "given": True}
    return scan._after(step, _source=_PerSlice(scan._source, _without, is_dead))


def with_ring_offsets(scan: Scan, offsets: Any) -> Scan:
    offsets = _per_pixel("rings= (--ring-offsets)", offsets, scan).double()
    step = {"step": "rings", "strength": offsets.square().mean().sqrt().item(), "given": True}
    return scan._after(step, _source=_PerSlice(scan._source, _subtract, offsets))


def _is_file(given: Any) -> bool:
    return isinstance(given, os.PathLike) or (isinstance(given, str) and Path(given).suffix[1:2].isalpha())


def _per_pixel(name: str, given: Any, scan: Scan) -> Tensor:
    """Return a value for each bin or each pixel of the detector, from an array or a file: (slices or 1, 1, bins)."""
    if _is_file(given):
        given = _load(name, Path(given).expanduser(), scan.n_slices * scan.beam.n_bins)
    n_bins = scan.beam.n_bins
    return _as_array(name, given, [(n_bins,), (1, n_bins), (scan.n_slices, n_bins)]).reshape(-1, 1, n_bins)


def _load(name: str, path: Path, most: int) -> np.ndarray:
    """Read an array of at most so many values."""
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".tif", ".tiff") or not path.is_file():
        raise ValueError(f"{name} is {path}, which is no .npy or TIFF file. Check its name.")
    with parsing(path, "an array"):
        if suffix == ".npy":
            mapped = np.load(path, mmap_mode="r")
            values = np.array(mapped, np.float64) if mapped.size <= most else None
        else:
            with tifffile.TiffFile(path) as file:
                values = file.asarray().astype(np.float64) if file.series[0].size <= most else None
    if values is None:
        raise ValueError(f"{path} has more values than the detector's {most} pixels. Give {name} one for each.")
    return values.squeeze()


def _as_array(name: str, given: Any, shapes: list[tuple[int, ...]]) -> Tensor:
    try:
        values = as_tensor(given if isinstance(given, Tensor) else np.asarray(given)).cpu()
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be numbers, or True, False, or None to let the data decide, but is {reprlib.repr(given)}."
        ) from None
    if tuple(values.shape) not in shapes:
        allowed = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but this scan needs {allowed}.")
    if not values.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite values. Give finite ones.")
    return values


def _as_choice(name: str, given: Any, length: int) -> Tensor:
    """Return the mask that indices, slices, a text such as "3,70:74" or a mask itself stands for."""
    if isinstance(given, Tensor | np.ndarray):
        given = given.tolist()
    if isinstance(given, str):
        given = given.replace(",", " ").split()
    parts = list(given) if isinstance(given, list | tuple | range | set) else [given]
    if parts and all(isinstance(part, bool | np.bool_) for part in parts):
        return _as_array(name, parts, [(length,)])
    chosen = torch.zeros(length, dtype=torch.bool, device="cpu")
    for part in parts:
        chosen[as_slice(as_range(name, part, length))] = True
    return chosen


def _subtract(values: Tensor, readings: Readings) -> Readings:
    return readings._replace(sinogram=readings.sinogram - values.to(readings.sinogram))


def _without(is_dead: Tensor, readings: Readings) -> Readings:
    return readings.without(is_dead.expand_as(readings.sinogram))


def _without_air(air: Tensor, readings: Readings) -> Readings:
    return readings._replace(sinogram=subtract_open_beam(readings.sinogram, air).to(readings.sinogram.dtype))
