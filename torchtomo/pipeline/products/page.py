"""``report.html``: the data of a reconstruction's page."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ...geometry import Grid
from ...io.writers import HIDDEN, palette
from ...pages import assemble, packed, without_folders
from ..chunks import Memory
from ..grids import recorded_grid
from ..preview import style
from ..views import shown_views
from .measurements import Measurement, positions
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
    grid = recorded_grid(report["grid"])
    data = {
        "report": without_folders(report),
        "name": _name(report["scan"].get("files") or ["A scan in memory"]),
        "shape": shown,
        "spacing": grid.spacing,
        "step": step,
        "arrays": {
            name: packed(image if name == "image" else thinned(name), *ranges.get(name, (0, 255))) for name in arrays
        },
        "scale": f"{title} from {limits[0]:.3g} (black) to {limits[1]:.3g} (white)",
        "colours": palette("viridis", len(report["levels"] or ())).tolist(),
        "unseen": HIDDEN,
        "measurements": [
            row._asdict()
            | ({"size_high": None} if row.size_high == math.inf else {})
            | {"place": row.diameter and _place(grid, step, (row.x, row.y, row.z), row.diameter)}
            for row in measurements
        ],
        "more": n_measurements - len(measurements),
        "views": None if views is None else _views(views, report),
    }
    if "difference" in arrays:
        data["differences"] = _differences(
            np.stack([*thinned("difference")]), np.stack([*thinned("labels")]), grid, step
        )
    return assemble(__package__, data)


def _place(grid: Grid, step: int, centre: Sequence[float | None], diameter: float) -> dict[str, list[float]]:
    """Return a ball's slice, row and column among those that are shown, and its radius along each."""
    offsets = [0 if at is None else at - middle for at, middle in zip(centre, grid.centre, strict=True)]
    at = np.multiply(offsets[::-1], [-1, -1, 1]) / grid.spacing + (np.array(grid.shape) - 1) / 2
    return {
        "at": (at / step).round(2).tolist(),
        "radii": (diameter / 2 / step / np.array(grid.spacing)).round(2).tolist(),
    }


def _differences(differs: np.ndarray, labels: np.ndarray, grid: Grid, step: int) -> list[dict[str, Any]]:
    """Return the regions that are over a pixel thick, the largest first. Rounding makes thinner ones along edges."""
    dims, rows = 2 + (grid.shape[0] > 1), []
    block = np.ones((dims - 1, 2, 2), bool)
    for kind, own in ("missing material", labels == 0), ("extra or other material", labels > 0):
        regions = ndimage.label(ndimage.binary_opening(own & (differs > 0), block))[0]
        boxes, counts = ndimage.find_objects(regions), np.bincount(regions.ravel())[1:]
        for index in np.argsort(-counts)[:MOST_ROWS]:
            # The middle of a bent region may lie outside it.
            inside = np.argwhere(regions[boxes[index]] == index + 1) + [side.start for side in boxes[index]]
            at = inside[np.linalg.norm(inside - inside.mean(0), axis=1).argmin()]
            centre = positions(grid, step * at[None])[0].tolist()
            diameter = step * float(2 * dims * counts[index] * math.prod(grid.spacing[-dims:]) / math.pi) ** (1 / dims)
            rows.append(
                {"kind": kind, "diameter": diameter, "centre": centre, "place": _place(grid, step, centre, diameter)}
            )
    return sorted(rows, key=lambda row: -row["diameter"])[:MOST_ROWS]


def _views(readings: np.ndarray, report: Mapping[str, Any]) -> dict[str, Any]:
    measured, predicted = readings.transpose(0, 2, 1, 3)
    low, high = min(float(measured.min()), 0), float(measured.max())
    reach = (high - low) / 10
    return {
        "degrees": [report["beam"]["degrees"][view] for view in shown_views(report["beam"]["n_views"])],
        "shape": measured.shape,
        "measured": packed(measured, low, high),
        "predicted": packed(np.nan_to_num(predicted), low, high),
        "difference": packed(np.nan_to_num(measured - predicted), -reach, reach),
        "scale": f"Line integrals from {low:.3g} to {high:.3g}, and their difference within ±{reach:.2g}.",
    }


def _name(paths: Sequence[str]) -> str:
    """Return the name of a scan's file, or that of the folder of its series of files."""
    return re.split(r"[\\/]", paths[0])[-2 if len(paths) > _FEW_FILES else -1 :][0]
