"""Turn the stored values of a DICOM image into ones that rise in proportion to the intensity (PS3.3 C.8.11.3.1.2)."""

from functools import partial
from typing import Any

import numpy as np

from ..arrays import Calibrated
from ..raw import Array, RawScan

_RELATIONSHIP = "PixelIntensityRelationship"


def linear_values(raw: RawScan, data: Array, places: list[Any]) -> Array:
    """Return the intensities, or note an obstacle. `places` hold the fields, and begin with the file's header."""
    header = places[0]
    relationship, sign = (first(places, name) for name in (_RELATIONSHIP, f"{_RELATIONSHIP}Sign"))
    tables = [one for place in places for one in place.get(f"{_RELATIONSHIP}LUTSequence") or []]
    tables = [one for one in tables if one.get("LUTFunction") == "TO_LINEAR"]
    # In angiography the modality's table leads back to linear values too, but not from those made for display.
    if relationship != "DISP" and not (relationship == "LIN" and tables):
        tables += first(places, "ModalityLUTSequence") or []
    if tables:
        raw.found["values"] = "made linear by the file's table"
        return Calibrated(data, partial(_look_up, *_table(tables[0], header)), np.dtype(np.float32))

    slope, intercept = float(first(places, "RescaleSlope") or 1), float(first(places, "RescaleIntercept") or 0)
    if relationship == "LOG":
        advice = "Its values are logarithms on a scale that it does not give: export the projections as LIN."
        raw.refuse(_RELATIONSHIP, f"the {_RELATIONSHIP} LOG", "kind=line-integrals", advice=advice)
    elif relationship not in (None, "LIN"):
        advice = "Its values were processed for display: export the projections as LIN."
        raw.refuse(_RELATIONSHIP, f"the {_RELATIONSHIP} {relationship}", advice=advice)
    # Logarithms are to fall as the intensity rises, like line integrals.
    if (sign or 0) * slope * (-1 if relationship == "LOG" else 1) < 0:
        if data.dtype.kind == "f":
            raw.refuse(f"{_RELATIONSHIP}Sign", f"a {_RELATIONSHIP}Sign of {sign} for values without a range")
        else:
            ends = -1 if header.PixelRepresentation else 2**header.BitsStored - 1  # the least value plus the greatest
            slope, intercept = -slope, intercept + slope * ends
            raw.found["values"] = f"inverted within their {header.BitsStored} bits, by {_RELATIONSHIP}Sign"
    return Calibrated.linear(data, slope, intercept)


def first(places: list[Any], *names: str) -> Any:
    """Return the first of these fields that has a value, or None."""
    return next((value for name in names for place in places if (value := place.get(name)) not in (None, "")), None)


def _table(item: Any, header: Any) -> tuple[int, np.ndarray]:
    """Return the first stored value that a table maps, and its entries."""
    count, start, _ = item.LUTDescriptor
    entries = item.LUTData
    if isinstance(entries, bytes):
        order = "<" if header.file_meta.TransferSyntaxUID.is_little_endian else ">"
        entries = np.frombuffer(entries, "u1" if len(entries) == count else f"{order}u2")
    return int(start), np.array(entries, np.float32).ravel()[: count or None]


def _look_up(start: int, entries: np.ndarray, stored: np.ndarray) -> np.ndarray:
    return entries.take(stored.astype(int) - start, mode="clip")
