"""``report.html``: one file that needs no network. All that it shows is data, which a script puts in as text."""

import base64
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from ...scans.writers import palette
from ..preview import style
from ..views import shown_views
from .measurements import Measurement

_MOST_PIXELS = 160**3  # of each array
_MOST_ROWS = 200  # of the measurements


def page_step(shape: Sequence[int]) -> int:
    """Return the spacing, along each axis, of the pixels that a page shows."""
    step = 1
    while math.prod(math.ceil(length / step) for length in shape) > _MOST_PIXELS:
        step += 1
    return step


def page_bytes(
    report: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    step: int,
    measurements: Sequence[Measurement],
    views: np.ndarray | None,
) -> bytes:
    """Return the page of a result, given every `step`-th pixel of its arrays and the `Views.readings`."""
    image = arrays["image"]
    title, limits, _ = style("image", [image.ravel()[:: 1 + 2 * (image.size >> 19)]], dict(report))
    ranges = {"image": limits, "labels": (0, 255), "uncertainty": (0, 0.5), "difference": (0, 255)}
    data = {
        "report": report,
        "shape": (1, *image.shape)[-3:],
        "step": step,
        "arrays": {name: _packed(array, *ranges[name]) for name, array in arrays.items()},
        "scale": f"{title} from {limits[0]:.3g} (black) to {limits[1]:.3g} (white)",
        "colours": palette("viridis", len(report["levels"] or ())).tolist(),
        "measurements": [row._asdict() for row in measurements[:_MOST_ROWS]],
        "more": max(len(measurements) - _MOST_ROWS, 0),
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


def _packed(array: np.ndarray, low: float, high: float) -> str:
    """Return an array as bytes, with `low` as 0 and `high` as 255, deflated and in Base64."""
    levels = ((array.astype(np.float32) - low) * (255 / ((high - low) or 1))).round().clip(0, 255)
    return base64.b64encode(zlib.compress(levels.astype(np.uint8).tobytes(), 3)).decode()
