"""How a scanner's images lie: flipped or on their side, and where its axis and its source fall on them."""

import math

import numpy as np

from ..raw import Array, RawScan
from .sidecar import Sidecar

_SAMPLED_FRAMES = 8
_CLEAR_RATIO = 3


def set_upright(raw: RawScan, sidecar: Sidecar, layout: list[str]) -> None:
    """Name the dimensions of the images, and those that are reversed, so that they are as seen from the source."""
    (rows, bins), turns = sidecar.flips, sidecar.quarter_turns
    if layout:  # which says whether they lie on their side, but does not mirror them
        is_on_side = layout[-1] == "slices"
        turns = turns if turns % 2 == is_on_side else int(is_on_side)
    elif turns % 2 and _is_upright(raw.data):
        raw.assumed["orientation"] = "as stored: the sidecar would turn the images, but their axis is already upright"
        return
    changes = [f"{name} reversed" for name, flip in (("rows", rows), ("bins", bins)) if flip]
    if changes := changes + [f"turned {90 * turns}° clockwise"] * bool(turns):
        raw.found["orientation"] = ", ".join(changes)
    for _ in range(turns):
        rows, bins = bins, not rows
    raw.flipped = {name for name, flip in (("slices", rows), ("bins", bins)) if flip}
    if turns % 2:
        raw.order = ("views", "bins", "slices")
        if "row_size" in raw.geometry:
            raw.geometry["row_size"], raw.geometry["bin_size"] = raw.geometry["bin_size"], raw.geometry["row_size"]


def add_pose(raw: RawScan, sidecar: Sidecar) -> None:
    """Note the places of the axis and the source in pixels of the upright images, and the direction of the axis."""
    raw.hints |= {"roll": sidecar.roll} if abs(sidecar.roll) > 0 else {}
    raw.geometry |= {"lean": sidecar.lean} if abs(sidecar.lean) > 0 else {}
    rows, bins = raw.data.shape[1:][:: -1 if raw.order and raw.order[-1] == "slices" else 1]
    row_size, bin_size = _pixel(raw, sidecar)
    centre = ((bins - 1) / 2, (rows - 1) / 2) if sidecar.counts_from_centre else (-0.5, -0.5)
    axis = centre[0] + sidecar.axis / bin_size
    right, up = sidecar.foot or (sidecar.axis, sidecar.central_row)
    row = centre[1] - up / row_size
    if not math.isfinite(axis):
        return
    if not -0.5 <= axis <= bins - 0.5:
        raw.warnings.append(
            f"{sidecar.path.name} puts the axis on bin {axis:.1f}, outside the {bins} of the images. They are taken to "
            "be a part from the detector's middle; axis= (--axis) and central_row= (--central-row) place them."
        )
        return
    raw.hints |= {"axis": axis} if sidecar.axis else {}
    if up and sidecar.foot:
        raw.geometry["central_row"] = row
    elif up and -0.5 <= row <= rows - 0.5:
        raw.hints["central_row"] = row
    if sidecar.axis != right:
        raw.geometry["slant"] = math.atan2(sidecar.axis - right, sidecar.source_to_detector)


def _pixel(raw: RawScan, sidecar: Sidecar) -> tuple[float, float]:
    """Return the size of rows and of bins. Images of another size may be binned, or else give NaN."""
    if "bin_size" in raw.geometry:
        return float(raw.geometry.get("row_size", raw.geometry["bin_size"])), float(raw.geometry["bin_size"])
    for shape, (row_size, bin_size) in sidecar.pitches.items():
        factor = shape and shape[1] // raw.data.shape[2]
        if shape and factor and (shape[0] // factor, shape[1] // factor) == raw.data.shape[1:]:
            return factor * row_size, factor * bin_size
    return math.nan, math.nan


def _is_upright(stack: Array) -> bool:
    """Tell whether the axis clearly runs down the images: each row then sees the same matter in every view."""
    frames = stack[slice(None, None, max(1, stack.shape[0] // _SAMPLED_FRAMES)), slice(None), slice(None)]
    logarithms = np.log(np.nan_to_num(frames.astype(np.float32)).clip(min=1e-6))
    logarithms -= logarithms.mean((1, 2), keepdims=True)
    along_rows, along_columns = (logarithms.mean(axis).var(0).mean() for axis in (2, 1))
    return bool(_CLEAR_RATIO * along_rows < along_columns)
