"""`preprocess`: the corrections in their order, each where the data call for it."""

import torch
from torch import Tensor

from ...geometry import Beam
from ...geometry.values import as_float
from ..cones import repeated_on_cone
from ..readings import IGNORED, Mapped, Readings
from ..scan import CORRECTIONS, Scan, spread
from .corrections import correct_axis, correct_open_beam, correct_outliers, correct_rings, correct_truncation
from .selection import as_binning, keep_bins, keep_slices, keep_views, merge

_MOST_IGNORED = 0.05

# The axis comes before the faults of the detector, since what is symmetric about it is no fault.
_CORRECTIONS = {
    "open_beam": ("open beam", correct_open_beam),
    "find_axis": ("axis", correct_axis),
    "outliers": ("dead and hot pixels", correct_outliers),
    "rings": ("rings", correct_rings),
    "pad": ("padding", correct_truncation),
}


@repeated_on_cone
def preprocess(
    scan: Scan,
    *,
    slices: int | slice | str | None = None,
    crop: slice | str | None = None,
    binning: int | tuple[int, int] = 1,
    views: int | None = None,
    open_beam: bool | None = None,
    find_axis: bool | None = None,
    outliers: bool | None = None,
    rings: bool | None = None,
    pad: bool | None = None,
) -> Scan:
    """Choose a part of a scan, and correct it where the data call for that.

    Up to five slices are read to judge by; the others are corrected when they are read. For each correction, None lets
    the data decide, True applies it and False does not. The decision stands, so `reconstruct` adds nothing to a scan
    that has been through here. Clean data come back unchanged.

    Parameters
    ----------
    scan : Scan
    slices : int, slice or str, optional
        The slices to keep, such as ``40``, ``slice(10, 20)`` or ``"10:20:2"``. For a cone they are those of the
        volume, which has one for each detector row.
    crop : slice or str, optional
        The bins to keep.
    binning : int or (int, int)
        How many bins to average into one, or how many slices and bins.
    views : int, optional
        How many to keep, as `choose_views` picks them. The others play no part in the corrections.
    open_beam : bool, optional
        Subtract what each view reads in the air at the detector's ends.
    find_axis : bool, optional
        Move the beam's `offset` to where `find_axis` puts it. An axis that was given stays, unless this is True.
        For a cone, likewise find the detector's roll and the sense of rotation.
    outliers : bool, optional
        Mask and fill in what `find_outliers` finds.
    rings : bool, optional
        Apply `remove_rings`.
    pad : bool, optional
        Extend the detector with `pad_edges`, for an object that is wider than it.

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
    wishes = {"open_beam": open_beam, "find_axis": find_axis, "outliers": outliers, "rings": rings, "pad": pad}
    for name, wish in wishes.items():
        if wish not in (None, True, False):
            raise ValueError(f"{name} must be True, False, or None to let the data decide, but is {wish!r}.")
    merged = as_binning(binning)
    settled = scan._settled | ({"find_axis"} if isinstance(scan.beam, Beam) and as_float(scan.beam.offset) else set())
    done = {step["step"] for step in scan.steps}
    if views is not None:
        scan = keep_views(scan, views)
    if slices is not None:
        scan = keep_slices(scan, slices)
    if crop is not None:
        scan = keep_bins(scan, crop)

    sample, is_masked = None, False
    for name, (step, correct) in _CORRECTIONS.items():
        if name == "pad" and merged != (1, 1):
            scan, sample = merge(scan, *merged), None
        if step in done or not (name not in settled if wishes[name] is None else wishes[name]):
            continue
        if scan.padding.any():
            raise ValueError(f"this scan is already padded. Give {name}=True in the first call of preprocess.")
        if sample is None:
            sample, is_masked = _sample(scan)
        if is_masked and not wishes[name]:
            note = "none, since much of the scan is masked; True for a correction applies it"
            scan = scan._with(assumed=scan.assumed | {"corrections": note})
            continue
        source, scan = scan._source, correct(scan, sample, bool(wishes[name]))
        if scan._source is not source and isinstance(scan._source, Mapped):
            sample = scan._source.function(Readings(sample)).sinogram
    return scan._with(_settled=CORRECTIONS)


def _sample(scan: Scan) -> tuple[Tensor, bool]:
    """Return a few slices, and whether the user has masked so much of them that they are not to be judged by."""
    sinogram, faults = scan._source.read(spread(scan.n_slices, scan.beam.n_views * scan.beam.n_bins))
    is_masked = faults is not None and (faults == IGNORED).sum().item() > _MOST_IGNORED * faults.numel()
    return sinogram.detach().to("cpu", torch.float32), is_masked
