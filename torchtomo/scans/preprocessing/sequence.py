"""`preprocess`: the corrections in their order, each where the data call for it."""

from typing import Any

import torch

from ...geometry import Beam
from ...geometry.values import as_float
from ..readings import IGNORED, Mapped, Readings, Source
from ..scan import CORRECTIONS, Scan, spread
from .collimator import crop_collimator
from .corrections import (
    add_padding,
    correct_lost_views,
    correct_open_beam,
    correct_outliers,
    correct_rings,
    correct_truncation,
)
from .geometry import correct_geometry
from .given import (
    as_margins,
    as_option,
    with_dead_pixels,
    with_given_axis,
    with_lost_views,
    with_open_beam,
    with_ring_offsets,
)
from .selection import as_binning, keep_bins, keep_slices, merge
from .view_corrections import align_rows, align_views, set_upright
from .view_selection import keep_views

_MOST_IGNORED = 0.05

# Each has its option and its step. The axis comes before the faults of the detector, since what is symmetric about it
# is no fault. Those stay in their bins only until the views are moved.
_CORRECTIONS = (
    ("lost_views", "lost views", correct_lost_views),
    ("open_beam", "open beam", correct_open_beam),
    ("geometry", "", None),
    ("outliers", "dead and hot pixels", correct_outliers),
    ("rings", "rings", correct_rings),
    ("align_views", "tilt", set_upright),
    ("align_views", "vertical shifts", align_rows),
    ("align_views", "view errors", align_views),
    ("pad", "padding", correct_truncation),
)
# Views go last, since the levels of the open beam count them.
_GIVEN = {
    "rings": with_ring_offsets,
    "outliers": with_dead_pixels,
    "open_beam": with_open_beam,
    "lost_views": with_lost_views,
}


def preprocess(
    scan: Scan,
    *,
    slices: int | slice | str | None = None,
    crop: slice | str | None = None,
    binning: int | tuple[int, int] = 1,
    views: int | None = None,
    open_beam: Any = None,
    find_axis: bool | None = None,
    outliers: Any = None,
    rings: Any = None,
    pad: bool | int | tuple[int, int] | None = None,
    lost_views: Any = None,
    axis: float | None = None,
    check_geometry: bool | None = None,
    align_views: bool | None = None,
) -> Scan:
    """Choose a part of a scan, and correct it where the data call for that.

    Up to five slices are read to judge by; the others are corrected when they are read. For each correction, None lets
    the data decide, True applies it, False does not, and a value takes the place of the estimate. The whole numbers 1
    and 0 mean True and False. Values count slices, views and bins as `scan` does, from 0. The decision stands, so
    `reconstruct` adds nothing to a scan that has been through here. Clean data come back unchanged.

    Parameters
    ----------
    scan : Scan
    slices : int, slice or str, optional
        The slices to keep, such as ``40``, ``slice(10, 20)`` or ``"10:20:2"``. For a cone they are those of the
        volume, which has one for each detector row.
    crop : slice or str, optional
        The bins to keep. Without it, the bins and rows in a collimator's shadow are cropped, unless `lost_views` is
        False.
    binning : int or (int, int)
        How many bins to average into one, or how many slices and bins.
    views : int, optional
        How many to keep. They spread evenly over the first half turn; over the full turn for a half fan, or if rays
        are over 10° from level; and along the whole path of a helix. The others play no part in the corrections.
    open_beam : bool, float, array of shape (views,), slice or str, optional
        Subtract what each view reads in the air at the detector's ends. Or the line integral that air reads, or the
        bins that are air, such as ``"0:30"``.
    find_axis : bool, optional
        Move the beam's `offset` to where `find_axis` puts it. An axis that was given stays, unless this is True.
        For a cone, likewise find the detector's roll, its central row and the sense of rotation.
    outliers : bool, list, str, array or path, optional
        Mask and fill in what `find_outliers` finds. Or the dead bins, such as ``[7, 50]`` or ``"7,50:53"``, or a map
        of dead pixels, ``(slices, bins)``, which may be in a file.
    rings : bool, array or path, optional
        Apply `remove_rings`. Or the offsets to subtract, ``(bins,)`` or ``(slices, bins)``, which may be in a file.
    pad : bool, int or (int, int), optional
        Extend the detector with `pad_edges`, for an object that is wider than it. Or how many bins to add at each end,
        after binning.
    lost_views : bool, list or str, optional
        Leave out the views in which the beam was lost or blocked, and correct those in which it was suddenly dimmer.
        Or the views to leave out, such as ``[3, 70]`` or ``"3,70:74"``.
    axis : float, optional
        The bin on which the rotation axis falls.
    check_geometry : bool, optional
        Test the other sense of rotation, a full turn against a half, a fan against parallel rays, and transposed views.
        One that fits clearly better replaces what was only supposed. What was stated is kept with a warning, unless
        this is True.
    align_views : bool, optional
        Undo the tilt of a stack's axis, a stage that turns further than it says, and each view's own shift, error of
        angle and brightness. If `find_axis` is False, so is this by default.

    Returns
    -------
    Scan
        Its `steps` list what was done.

    Examples
    --------
    >>> import torchtomo as tt
    >>> angles = torch.arange(90) * torch.pi / 90
    >>> b = tt.simulation.shepp_logan(40.0, 0.1).project(tt.ParallelBeam(angles, 101, offset=-3.0))
    >>> scan = preprocess(Scan(b + 0.2, tt.ParallelBeam(angles, 101)), views=6)
    >>> [step["step"] for step in scan.steps], scan.shape, round(scan.beam.offset, 1)
    (['views', 'open beam', 'axis'], (6, 101), -3.0)
    """
    if not isinstance(scan, Scan):
        raise TypeError(
            f"preprocess takes a Scan, not a {type(scan).__name__}. Use read_scan(path) or Scan(sinogram, beam)."
        )
    given = {"lost_views": lost_views, "open_beam": open_beam, "outliers": outliers, "rings": rings, "pad": pad}
    switches = {"check_geometry": check_geometry, "align_views": align_views}
    if align_views is None and as_option(find_axis) is False:
        switches["align_views"] = False
    options = {name: as_option(option) for name, option in (given | switches | {"find_axis": find_axis}).items()}
    for name in switches:
        if _is_value(options[name]):
            raise ValueError(f"{name} is {switches[name]!r}, but must be True, False or None.")
    if _is_value(options["find_axis"]) or (find_axis and axis is not None):
        raise ValueError(
            f"find_axis is {find_axis!r}, but must be True, False or None, and not True beside axis=, which sets it."
        )
    scan = _with_values(scan, options, axis)
    merged = as_binning(binning)
    settled = scan._settled | ({"find_axis"} if isinstance(scan.beam, Beam) and as_float(scan.beam.offset) else set())
    done = {step["step"] for step in scan.steps}
    settled |= {"find_axis"} if "axis" in done and not scan._unaligned else set()
    options = {name: False if option is None and name in settled else option for name, option in options.items()}
    aligning = {name: options[name] for name in ("check_geometry", "find_axis", "align_views")}
    options["geometry"] = True if any(aligning.values()) else None if None in aligning.values() else False
    if views is not None:
        scan = keep_views(scan, views)
    if slices is not None:
        scan = keep_slices(scan, slices)
    if crop is not None:
        scan = keep_bins(scan, crop)
    elif options["lost_views"] is not False:
        scan = crop_collimator(scan)

    sample, is_masked = None, False
    for name, step, correct in _CORRECTIONS:
        if name == "pad" and merged != (1, 1):
            scan, sample = merge(scan, *merged), None
        option = options[name]
        if step in done or option is False:
            continue
        if scan.padding.any():
            raise ValueError(f"this scan is already padded. Give {name}= in the first call of preprocess.")
        if name == "pad" and _is_value(option):
            scan = add_padding(scan, *as_margins(option))
            continue
        if sample is None:
            sample, is_masked = _sample(scan)
        if is_masked and option is None:
            note = "none, since much of the scan is masked; True for a correction applies it"
            scan = scan._with(assumed=scan.assumed | {"corrections": note})
            continue
        source = scan._source
        scan = correct(scan, sample, bool(option)) if correct else correct_geometry(scan, sample.sinogram, aligning)
        sample = _carried(sample, source, scan._source)
    return scan._with(_settled=CORRECTIONS)


def _is_value(option: Any) -> bool:
    return option is not None and not isinstance(option, bool)


def _with_values(scan: Scan, options: dict[str, Any], axis: float | None) -> Scan:
    """Apply the values that refer to the scan's own slices, views and bins, and strike them from the `options`."""
    for name, apply in _GIVEN.items():
        if _is_value(options[name]):
            scan, options[name] = apply(scan, options[name]), False
    return scan if axis is None else with_given_axis(scan, axis)


def _sample(scan: Scan) -> tuple[Readings, bool]:
    """Return a few slices, and whether the user has masked so much of them that they are not to be judged by."""
    sinogram, faults = scan._source.read(spread(scan.n_slices, scan.beam.n_views * scan.beam.n_bins))
    is_masked = faults is not None and (faults == IGNORED).sum().item() > _MOST_IGNORED * faults.numel()
    return Readings(sinogram.detach().to("cpu", torch.float32), None if faults is None else faults.cpu()), is_masked


def _carried(sample: Readings, start: Source, end: Source) -> Readings | None:
    """Return a sample of the source `start` after the functions that lead from there to `end`, if only functions do."""
    if end is start:
        return sample
    if not isinstance(end, Mapped) or (earlier := _carried(sample, start, end.source)) is None:
        return None
    return end.function(earlier)
