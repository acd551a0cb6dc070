"""What people look at: the data of an inspection's page, and its surface in colour."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates
from skimage.measure import block_reduce

from ..io.writers import HIDDEN, palette
from ..pages import assemble, deflated, packed, without_folders
from .result import Inspection

_COLOURS = "coolwarm"  # blue where material is missing
_MOST_DEFECTS, _MOST_VIEWS, _MOST_POINTS = 100, 12, 20_000
_LONGEST_SIDE = 512  # pixels of a radiograph on the page
_CLOSE_UP = 25  # pixels along the side of a defect's own picture


def colour_range(found: Inspection) -> float:
    """Return the deviation at the ends of the colour scale: the widest limit, or else the largest that is seen."""
    limits = [check.allowed for check in found.checks if check.limit == "deviation"]
    largest = np.abs(found.surface.deviation[found.surface.seen]).max(initial=found.pixel_size / 2)
    return float(max(limits, default=largest))


def coloured_ply(found: Inspection) -> bytes:
    """Return the model's surface, whose vertices have their figures and the colour of their deviation."""
    import trimesh

    surface, reach = found.surface, colour_range(found)
    surface = surface._replace(seen=surface.seen & (found.verdict != "failed"))
    shades = np.nan_to_num(127.5 + 127.5 * surface.deviation / reach, nan=128).clip(0, 255).astype(int)
    colours = np.where(surface.seen[:, None], palette(_COLOURS)[shades], HIDDEN).astype(np.uint8)
    figures = {name: getattr(surface, name).astype(np.float32) for name in ("deviation", "uncertainty", "wall", "seen")}
    mesh = trimesh.Trimesh(
        surface.vertices, surface.faces, vertex_colors=colours, vertex_attributes=figures, process=False
    )
    scale = f"comment deviation from {-reach:.4g} (blue) to {reach:.4g} (red), and slate where it is not seen\n"
    return trimesh.exchange.ply.export_ply(mesh, vertex_normal=False).replace(
        b"element", scale.encode() + b"element", 1
    )


def page_bytes(found: Inspection, record: Mapping[str, Any]) -> bytes:
    surface, pores = found.surface, found.detectability
    shown = np.random.default_rng(0).permutation(len(pores.points))[:_MOST_POINTS]
    arrays = {name: getattr(surface, name) for name in ("deviation", "uncertainty", "wall", "seen")}
    arrays |= {"vertices": surface.vertices.T, "points": pores.points[shown].T, "findable": pores.diameters[shown]}
    data = {
        "record": without_folders({**record, "defects": record["defects"][:_MOST_DEFECTS]}),
        "more": max(len(found.defects) - _MOST_DEFECTS, 0),
        "arrays": {name: deflated([array.astype("<f4").tobytes()], 1) for name, array in arrays.items()},
        "faces": deflated([surface.faces.T.astype("<u4").tobytes()], 1),
        "reach": colour_range(found),
        "colours": palette(_COLOURS, 11).tolist(),
        "unseen": HIDDEN,
        "views": _views(found),
        "plotly": _plotly(),
    }
    return assemble(__package__, data)


@cache
def _plotly() -> str:
    """Return plotly.js, which begins with its MIT licence notice."""
    from plotly.offline import get_plotlyjs

    return deflated([get_plotlyjs().encode()], 4)


def _views(found: Inspection) -> dict[str, Any]:
    rows, count, bins = found.measured.shape
    views = np.unique(np.arange(_MOST_VIEWS) * count // _MOST_VIEWS)
    measured, modelled = (np.nan_to_num(b[:, views]).transpose(1, 0, 2) for b in (found.measured, found.modelled))
    difference, defects = measured - modelled, found.defects[:_MOST_DEFECTS]
    centres = np.array([(row.x, row.y, row.z) for row in defects]).reshape(-1, 3)
    places, radii = found.project(centres)[views], np.array([row.diameter / 2 / found.pixel_size for row in defects])
    close_ups, offsets = [], np.indices((_CLOSE_UP, _CLOSE_UP)) - _CLOSE_UP // 2
    for index, radius in enumerate(radii):
        steps = offsets * max(1, 4 * radius / _CLOSE_UP)
        around = places[:, index, :, None, None].round() + steps
        patches = np.stack([map_coordinates(*pair, order=0) for pair in zip(difference, around, strict=True)])
        reach = float(np.percentile(np.abs(patches), 99.7))
        close_ups.append(packed(-patches, -reach, reach))
    step = math.ceil(max(rows, bins) / _LONGEST_SIDE)
    measured, difference = (block_reduce(b, (1, step, step), np.mean) for b in (measured, difference))
    high, reach = float(measured.max()), 2 * float(np.percentile(np.abs(difference[:, ::2, ::2]), 99.9))
    sides = step * np.array(measured.shape[1:])
    return {
        "numbers": views.tolist(),
        "shape": measured.shape,
        "measured": packed(-measured, -high, 0),
        "difference": packed(-difference, -reach, reach),
        "high": high,
        "reach": reach,
        "places": ((places + 0.5) / sides).round(5).tolist(),
        "sizes": (2 * radii[:, None] / sides).round(5).tolist(),
        "close_ups": close_ups,
        "close_up_side": _CLOSE_UP,
    }
