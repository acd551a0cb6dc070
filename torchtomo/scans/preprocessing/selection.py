"""Keep or merge some of a scan's slices, views and bins. Nothing is read until the result is."""

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...arguments import check_count
from ...geometry import Beam3D
from ...geometry.detector import with_detector
from ...geometry.values import as_float
from ..readings import Readings, Source, ViewSource, as_slice, concatenate
from ..scan import Scan
from .binning import in_groups


@dataclass(frozen=True)
class _Chosen:
    source: Source
    kept: range

    def read(self, slices: range) -> Readings:
        return self.source.read(self.kept[as_slice(slices)])


@dataclass(frozen=True)
class _Merged:
    source: Source
    size: int

    def read(self, slices: range) -> Readings:
        runs = [slices] if slices.step == 1 else [range(index, index + 1) for index in slices]
        parts = [self.source.read(range(run.start * self.size, (run[-1] + 1) * self.size)) for run in runs]
        return concatenate([_merge(self.size, 0, part) for part in parts])


def keep_slices(scan: Scan, slices: int | slice | str) -> Scan:
    """Keep some slices of a stack. In space a slice is seen by many rows, so all stay and the volume shrinks.

    The beam moves so that the middle of those slices is at z = 0.
    """
    count = math.prod(scan._volume) if isinstance(scan.beam, Beam3D) else scan.n_slices
    kept = as_range("slices= (--slices)", slices, count)
    shape = () if not isinstance(slices, slice) and ":" not in str(slices) else (len(kept),)
    step = {"step": "slices", "start": kept.start, "stop": kept[-1] + 1, "stride": kept.step}
    spacing = scan.slice_spacing * kept.step
    if isinstance(scan.beam, Beam3D):
        beam = scan.beam.raised((kept[0] + kept[-1] + 1 - count) / 2 * scan.slice_spacing - scan._middle)
        return scan._after(step, beam=beam, _volume=shape, _middle=0.0, slice_spacing=spacing)
    return scan._after(step, _source=_Chosen(scan._source, kept), _batch=shape, slice_spacing=spacing)


def with_views(scan: Scan, kept: Tensor, step: dict[str, Any]) -> Scan:
    """Return the scan of the views with these rising indices. Where the file allows, the others are not read."""
    scan = scan._with(_view_numbers=view_numbers(scan)[kept])
    if isinstance(scan._source, ViewSource) and (source := scan._source.of_views(kept)):
        bytes_read = scan._bytes_read * len(kept) // scan.beam.n_views
        return scan._with(_source=source, beam=scan.beam[kept], _bytes_read=bytes_read)._after(step)
    return scan._after(step, partial(_keep, (slice(None), kept)), beam=scan.beam[kept], _volume=scan._volume)


def leave_out_views(scan: Scan, is_lost: Tensor) -> Scan:
    step = {"step": "lost views", "left_out": view_numbers(scan)[is_lost].tolist(), "of": scan.beam.n_views}
    return with_views(scan, (~is_lost).nonzero().flatten(), step)


def view_numbers(scan: Scan) -> Tensor:
    """Return the number that each view had before any were left out."""
    return torch.arange(scan.beam.n_views, device="cpu") if scan._view_numbers is None else scan._view_numbers


def keep_bins(scan: Scan, crop: slice | str) -> Scan:
    kept = as_range("crop= (--crop)", crop, scan.beam.n_bins)
    if kept.step != 1 or len(kept) < 2:
        raise ValueError(
            f"crop= (--crop) is {crop!r}, but must be START:STOP, the bins to keep. Binning thins them out."
        )
    step = {"step": "crop", "start": kept.start, "stop": kept.stop}
    return _on_bins(scan, step, partial(_keep, (..., as_slice(kept))), kept.start, len(kept), 1)


def merge(scan: Scan, slices: int, bins: int) -> Scan:
    step = {"step": "binning", "slices": slices, "bins": bins}
    for size, length, name in (slices, scan.n_slices, "slices"), (bins, scan.beam.n_bins, "bins"):
        if size > length:
            raise ValueError(f"binning= (--binning) merges {size} {name}, but the scan has only {length}.")
    if slices > 1 and isinstance(scan.beam, Beam3D):
        count = max(1, math.prod(scan._volume) // slices)
        left_over = max(0, math.prod(scan._volume) - count * slices)  # at the bottom, as in a stack
        beam = scan.beam.binned(1, slices).raised(-left_over / 2 * scan.slice_spacing)
        scan = scan._with(beam=beam, _volume=(count,) * len(scan._volume))
    if slices > 1:
        scan = scan._with(
            _source=_Merged(scan._source, slices),
            _batch=(scan.n_slices // slices,),
            _bytes_read=slices * scan._bytes_read,
            slice_spacing=slices * scan.slice_spacing,
        )
    return _on_bins(scan, step, partial(_merge, bins, -1), 0, scan.beam.n_bins // bins, bins)


def without_padding(scan: Scan) -> Scan:
    """Return the measured bins of a scan in space, with its steps as they were."""
    if not scan.padding.any():
        return scan
    measured = slice(scan._margins[0], scan.beam.n_bins - scan._margins[1])
    return keep_bins(scan._with(_margins=(0, 0)), measured)._with(steps=scan.steps)


def coarsened(scan: Scan, factor: int) -> Scan:
    """Return a scan in space with `factor` rows and bins merged into one pixel, and its origin where it was."""
    rows, bins = (min(factor, length) for length in (scan.n_slices, scan.beam.n_bins))
    return merge(without_padding(scan)._with(_volume=()), rows, bins)


def as_binning(binning: Any) -> tuple[int, int]:
    """Return how many slices and how many bins to merge."""
    pair = tuple(binning) if isinstance(binning, tuple | list) else (1, binning)
    if len(pair) != 2:
        raise ValueError(f"binning= (--binning) must be a number of bins, or (slices, bins), but is {binning!r}.")
    return check_count("binning", pair[0]), check_count("binning", pair[1])


def _on_bins(scan: Scan, step: dict[str, Any], function: Any, first: int, count: int, size: int) -> Scan:
    """Return the scan whose detector has `count` bins of `size` old ones each, from the old bin `first`."""
    if scan.padding.any():
        raise ValueError("this scan is already padded. Crop and bin it in the first call of preprocess.")
    if isinstance(scan.beam, Beam3D):
        beam = scan.beam.cropped(bins=slice(first, first + count * size)).binned(size, 1)
        return scan._after(step, function, beam=beam, _volume=scan._volume)
    pitch = as_float(scan.beam.bin_size)
    offset = as_float(scan.beam.offset) + (first + (count * size - scan.beam.n_bins) / 2) * pitch
    return scan._after(
        step, function, beam=with_detector(scan.beam, n_bins=count, bin_size=size * pitch, offset=offset)
    )


def _keep(index: tuple[Any, ...], readings: Readings) -> Readings:
    return readings.map(lambda tensor: tensor[index].contiguous())


def _merge(size: int, dim: int, readings: Readings) -> Readings:
    faults: Tensor | None = None if readings.faults is None else in_groups(readings.faults, size, dim).amax(-1)
    return Readings(in_groups(readings.sinogram, size, dim).mean(-1), faults)


def as_range(name: str, given: Any, length: int) -> range:
    """Return the indices that a number, a slice or a text such as "10:20:2" chooses. None may lie outside."""
    how = f"{name} is {given!r}, but"
    try:
        if isinstance(given, str):
            parts = [int(part) if part.strip() else None for part in given.split(":")]
            given = slice(*parts) if len(parts) > 1 else parts[0]
        if not isinstance(given, slice):
            given = slice(operator.index(given), operator.index(given) + 1 or None)
        kept = range(length)[given]
    except (TypeError, ValueError):
        raise ValueError(f"{how} must be START:STOP in whole numbers, counted from 0 and without STOP.") from None
    if any(abs(end) > length for end in (given.start, given.stop) if end) or not kept or kept.step < 0:
        raise ValueError(f"{how} must be a rising range within 0:{length}, which is all that the scan has.")
    return kept
