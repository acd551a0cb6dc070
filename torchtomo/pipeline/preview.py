"""The picture that goes with a result."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io.writers import Panel, save_panels
from .grids import recorded_grid


def save_preview(path: Path, cuts: dict[str, list[np.ndarray]], shape: tuple[int, ...], report: dict[str, Any]) -> None:
    """Draw a column for each array: its middle slice and, for a stack, its cuts along the middle row and column."""
    depth, height, width = recorded_grid(report["grid"]).spacing
    aspects, cuts = (height / width, depth / width, depth / height), dict(cuts)
    unseen: Sequence[np.ndarray | None] = cuts.pop("unseen") if "unseen" in cuts else [None] * 3
    axes = zip(("slice", "row", "column"), shape, strict=False)
    places = [f", {axis} {length // 2}" for axis, length in axes]
    columns = []
    for name, images in cuts.items():
        title, limits, colours = style(name, images, report)
        columns.append(
            [
                Panel(title + (place if len(images) > 1 else ""), image, limits, colours, aspect, hidden)
                for image, place, aspect, hidden in zip(images, places, aspects, unseen, strict=False)
            ]
        )
    rows = columns if len(columns) == 1 else list(zip(*columns, strict=True))
    title = f"{report['method']}, {report['beam']['n_views']} views, residual {report['residual']:.2%}"
    if unseen[0] is not None:
        title += "; slate: seen by no ray"
    save_panels(path, rows, title=title)


def style(name: str, images: list[np.ndarray], report: dict[str, Any]) -> tuple[str, tuple[float, float], str]:
    """Return the title, the range and the colours in which an array is shown."""
    if name == "labels":
        return "labels", (0, len(report["levels"]) - 1), "viridis"
    if name == "difference":
        return "differs from the reference", (0, 1), "gray"
    if name == "uncertainty":
        return "probability of a wrong label", (0, 1 - 1 / len(report["levels"])), "inferno"
    unit = report["grid"]["unit"]
    low, high = np.percentile(np.concatenate([image.ravel() for image in images]), [0.1, 99.9])
    if low == high:  # a few small particles, or nothing
        low, high = min(image.min() for image in images), max(image.max() for image in images)
    title = "Hounsfield units" if "hounsfield" in report else f"attenuation per {unit}" if unit else "attenuation"
    return title, (float(low), float(high)), "gray"
