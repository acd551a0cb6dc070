"""``report.html``: one file that needs no network. All that it shows is data, which a script puts in as text."""

import base64
import json
import math
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from ...scans.writers import HIDDEN, palette
from ..chunks import Memory
from ..grids import recorded_grid
from ..preview import style
from ..views import shown_views
from .measurements import Measurement
from .paths import without_folders
from .slabs import Stack, voxels_that_fit

MOST_ROWS = 200  # of the measurements

_FEW_FILES = 4  # a stack with its flats, darks and geometry
_MOST_PIXELS = 160**3  # of each array
_BYTES_PER_PIXEL = 24  # that is shown, of all arrays together, as they are packed and the page is put together


def page_bytes(
    report: Mapping[str, Any],
    arrays: Mapping[str, Stack],
    measurements: Sequence[Measurement],
    n_measurements: int,
    views: np.ndarray | None,
    memory: Memory,
) -> bytes:
    """Return the page of a result, given the first of its measurements and the `Views.readings`."""
    shape, step = arrays["image"].shape, 1
    most = min(_MOST_PIXELS, voxels_that_fit(memory, _BYTES_PER_PIXEL))
    while math.prod(shown := [math.ceil(length / step) for length in shape]) > max(most, 1):
        step += 1

    def thinned(name: str) -> Iterator[np.ndarray]:
        if step == 1:  # opening a file costs more than reading a small slice
            return iter(arrays[name][:])
        return (arrays[name][index : index + 1][0, ::step, ::step].copy() for index in range(0, shape[0], step))

    image = list(thinned("image"))
    every = 1 + 2 * (math.prod(shown) >> 19)
    title, limits, _ = style("image", [part.ravel()[::every] for part in image], dict(report))
    ranges = {"image": limits, "uncertainty": (0, 0.5)}
    data = {
        "report": without_folders(report),
        "name": _name(report["scan"].get("files") or ["A scan in memory"]),
        "shape": shown,
        "spacing": recorded_grid(report["grid"]).spacing,
        "step": step,
        "arrays": {
            name: _packed(image if name == "image" else thinned(name), *ranges.get(name, (0, 255))) for name in arrays
        },
        "scale": f"{title} from {limits[0]:.3g} (black) to {limits[1]:.3g} (white)",
        "colours": palette("viridis", len(report["levels"] or ())).tolist(),
        "unseen": HIDDEN,
        "measurements": [
            row._asdict() | ({"size_high": None} if row.size_high == math.inf else {}) for row in measurements
        ],
        "more": n_measurements - len(measurements),
        "views": None if views is None else _views(views, report),
    }
    # Without "<", nothing in the data can end the element that holds them.
    text = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
    script, template = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.js", "page.html"))
    return template.replace("{{script}}", script).replace("{{data}}", text).encode()


def _views(readings: np.ndarray, report: Mapping[str, Any]) -> dict[str, Any]:
    measured, predicted = readings.transpose(0, 2, 1, 3)
    low, high = min(float(measured.min()), 0), float(measured.max())
    reach = (high - low) / 10
    return {
        "degrees": [report["beam"]["degrees"][view] for view in shown_views(report["beam"]["n_views"])],
        "shape": measured.shape,
        "measured": _packed(measured, low, high),
        "predicted": _packed(np.nan_to_num(predicted), low, high),
        "difference": _packed(np.nan_to_num(measured - predicted), -reach, reach),
        "scale": f"Line integrals from {low:.3g} to {high:.3g}, and their difference within ±{reach:.2g}.",
    }


def _name(paths: Sequence[str]) -> str:
    """Return the name of a scan's file, or that of the folder of its series of files."""
    return re.split(r"[\\/]", paths[0])[-2 if len(paths) > _FEW_FILES else -1 :][0]


def _packed(slices: Iterable[np.ndarray], low: float, high: float) -> str:
    """Return an array as bytes, with `low` as 0 and `high` as 255, deflated and in Base64."""
    packer, scale = zlib.compressobj(3), 255 / ((high - low) or 1)
    levels = (((part.astype(np.float32) - low) * scale).round().clip(0, 255).astype(np.uint8) for part in slices)
    return base64.b64encode(b"".join([*(packer.compress(part.tobytes()) for part in levels), packer.flush()])).decode()
