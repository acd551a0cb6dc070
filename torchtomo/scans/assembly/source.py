"""Turn the slices of a file into line integrals as they are read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...io.readers.arrays import Frames
from ...io.readers.formats import open_field
from ...io.readers.images.binary import stated_binary
from ...io.readers.layout import Arranged, arrange_field
from ...io.readers.limits import check_slice
from ...io.readers.options import Options
from ...io.readers.raw import KINDS, RawScan, listing
from ...io.readers.signs import settle_signs
from ..preprocessing.intensity import flat_correct, minus_log
from ..preprocessing.shadows import lit_lines
from ..readings import IGNORED, Readings, as_slice
from ..scan import spread
from .kinds import guess_kind, open_beam_level

_DEEP_SHADOW = 1.5  # the line integral of a blade in the flats, behind which the readings are twice as noisy


@dataclass(frozen=True)
class FileSource:
    """Line integrals as they are, or, if there are `flats`, intensities."""

    data: Arranged
    flats: Arranged | None = None
    darks: Arranged | None = None
    dead: Arranged | None = None
    lit: tuple[range, range] | None = None  # the slices and the bins that no collimator shades in the flats

    def read(self, slices: range) -> Readings:
        values = read_tensor(self.data, slices)
        if self.flats is not None:
            darks = None if self.darks is None else read_tensor(self.darks, slices)
            values = minus_log(flat_correct(values, read_tensor(self.flats, slices), darks))
        if self.dead is not None:
            values.masked_fill_(read_tensor(self.dead, slices) != 0, torch.nan)
        if self.lit is None:
            return Readings(values).finite()
        shaded = torch.ones_like(values, dtype=torch.bool)
        shaded[[row in self.lit[0] for row in slices], :, as_slice(self.lit[1])] = False
        return Readings(values).without(shaded, IGNORED).finite()

    def of_views(self, views: Tensor) -> "FileSource | None":
        if self.data.order[0] != "views":
            return None
        return replace(self, data=Arranged(Frames(self.data.array, views.numpy()), self.data.order))


def read_tensor(array: Arranged, slices: range) -> Tensor:
    """Return float32 of shape (slices, views, bins). One copy converts the type, the byte order and the layout."""
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.array(array.read(as_slice(slices)), np.float32, order="C"))


def build_source(raw: RawScan, options: Options, data: Arranged) -> tuple[FileSource, tuple[dict[str, Any], ...]]:
    """Return what reads the slices as line integrals, and the steps that it takes."""
    kind = options.get("kind") or raw.kind
    fields = {}
    for role in ("flats", "darks"):
        if options.get(role) is not None:
            if kind == "line-integrals":
                raise ValueError(f"{role} correct intensities, but this scan is line integrals. Check kind= (--kind).")
            setattr(raw, role, open_field(role, options.get(role), options.folder(role), raw, stated_binary(options)))
        if getattr(raw, role) is not None and kind != "line-integrals":
            fields[role] = arrange_field(role, getattr(raw, role), data)
            check_slice(f"the {role}", fields[role].length("views"), data.length("bins"))

    sample = spread(data.length("slices"), data.length("views") * data.length("bins"))
    fields = settle_signs(raw, {"data": data, **fields}, as_slice(sample), kind, options.get("dtype"))
    data, dead = fields.pop("data"), None if raw.dead is None else arrange_field("pixel mask", raw.dead, data)
    if kind or fields:
        raw.found["kind"] = kind = kind or "intensity"
    elif kind := guess_kind(data.read(as_slice(sample)), may_be_dark_field=raw.is_electrons):
        raw.assumed["kind"] = f"{kind}, by the air at the detector's edges; kind= (--kind) says otherwise"
    else:
        raise ValueError(f"the values in {raw.files[0]} may be either of {listing(KINDS)}. Choose with kind= (--kind).")
    if kind == "line-integrals":
        return FileSource(data, dead=dead), ()

    flats, darks = fields.get("flats"), fields.get("darks")
    step: dict[str, Any] = {"step": "flat and dark correction"}
    step |= {role: fields[role].length("views") if role in fields else 0 for role in ("flats", "darks")}
    dark = None if darks is None else read_tensor(darks, sample)
    if flats is not None and flat_correct(read_tensor(flats, sample), read_tensor(flats, sample), dark).isnan().all():
        raise ValueError(
            f"the flats of {raw.files[0]} are nowhere above the darks. Give others with flats= (--flats), "
            "which may be the open beam's level as a number."
        )
    if flats is None:
        dark_level = 0.0 if dark is None else dark.nanmean().item()
        step["open_beam"] = level = open_beam_level(read_tensor(data, sample).numpy() - dark_level) + dark_level
        if not level > dark_level:
            raise ValueError(
                f"the intensities in {raw.files[0]} are not positive. Give their zero with darks= (--darks), "
                "or check kind= (--kind)."
            )
        raw.assumed["flats"] = f"none, so the open beam reads {level:.6g}; flats= (--flats) gives them"
        flats = Arranged(np.asarray(level), ())
    return FileSource(data, flats, darks, dead, _lit_part(flats, darks, data)), (step, {"step": "logarithm"})


def _lit_part(flats: Arranged, darks: Arranged | None, data: Arranged) -> tuple[range, range] | None:
    """Return the slices and the bins that no blade shades in the first flat, or None if that is all of them."""
    if "bins" not in flats.order:
        return None
    with np.errstate(all="ignore"):
        b = -np.log(_first_frame(flats) - (0 if darks is None else _first_frame(darks)))
    bins, rows = lit_lines(b, least_depth=_DEEP_SHADOW), range(data.length("slices"))
    if len(b) == len(rows):
        rows = lit_lines(b[..., as_slice(bins)].T, least_depth=_DEEP_SHADOW)
    return None if (len(rows), len(bins)) == (data.length("slices"), data.length("bins")) else (rows, bins)


def _first_frame(field: Arranged) -> np.ndarray:
    return field.read(slice(None), slice(1)).astype(np.float32)
