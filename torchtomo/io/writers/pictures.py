"""Pictures of images side by side. They are pasted together, since a Matplotlib figure adds a second to a command."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from .lettering import draw_text

HIDDEN = (112, 128, 144)  # the colour of pixels of which nothing is known: a slate that no colour map here has

_SIDE, _BAR, _SCALE, _TITLE, _GAP = 400, 14, 76, 30, 8  # pixels: an image, its colour bar, the bar's numbers
_CELL = _GAP + _SIDE + _GAP + _BAR + _SCALE
_FLATTEST, _TALLEST = 1 / 4, 2  # height over width; a cut through few slices is stretched


@dataclass(frozen=True)
class Panel:
    """One image, with the values at the ends of its colour bar and the height of a pixel over its width.

    Where `hidden` is not 0, the image is not shown.
    """

    title: str
    image: np.ndarray
    limits: tuple[float, float]
    colours: str = "gray"
    aspect: float = 1.0
    hidden: np.ndarray | None = None


def save_panels(path: Path, rows: Sequence[Sequence[Panel]], *, title: str = "") -> None:
    """Save rows of panels as a PNG."""
    heights = [_TITLE + max(map(_height, row)) + 2 * _GAP for row in rows]
    picture = Image.new("RGB", (_CELL * len(rows[0]), _TITLE + sum(heights)), "white")
    draw_text(picture, 0, 0.6 * _TITLE, title, 21, width=picture.width)
    for index, row in enumerate(rows):
        for column, panel in enumerate(row):
            _draw(picture, _CELL * column + _GAP, _TITLE + sum(heights[:index]), panel)
    picture.save(path, format="png", compress_level=3)


def palette(colours: str, count: int = 256) -> np.ndarray:
    """Return so many colours of a Matplotlib colour map, from its first to its last: uint8, (count, 3)."""
    from matplotlib import colormaps

    return colormaps[colours](np.linspace(0, 1, count), bytes=True)[:, :3]


def _true_height(panel: Panel) -> float:
    rows, cols = panel.image.shape
    return _SIDE * panel.aspect * rows / cols


def _height(panel: Panel) -> int:
    return round(min(max(_true_height(panel), _FLATTEST * _SIDE), _TALLEST * _SIDE))


def _draw(picture: Image.Image, left: int, top: int, panel: Panel) -> None:
    from matplotlib.ticker import MaxNLocator

    height, (low, high), classes = _height(panel), panel.limits, panel.image.dtype.kind in "iub"
    colours = palette(panel.colours, int(high - low) + 1 if classes else 256)
    if classes or low == high:
        low, high = low - 0.5, high + 0.5

    def paste(values: np.ndarray, x: int, width: int) -> None:
        index = np.nan_to_num((values.astype(float) - low) / (high - low) * len(colours)).clip(0, len(colours) - 1)
        is_blocky = classes or 3 * values.shape[1] <= width
        resampling = Image.Resampling.NEAREST if is_blocky else Image.Resampling.HAMMING
        picture.paste(Image.fromarray(colours[index.astype(int)]).resize((width, height), resampling), (x, top))

    stretched = "" if abs(height - _true_height(panel)) < 1 else " (not to scale)"
    draw_text(picture, left, top + _TITLE / 2, panel.title + stretched, 16, width=_SIDE)
    top, bar = top + _TITLE, left + _SIDE + _GAP
    # Colouring takes tens of bytes a pixel, and more than a few for each one of the picture add nothing.
    thinned = tuple(slice(None, None, 1 + length // (4 * _SIDE)) for length in panel.image.shape)
    paste(panel.image[thinned], left, _SIDE)
    if panel.hidden is not None:
        mask = Image.fromarray(panel.hidden[thinned] > 0).resize((_SIDE, height), Image.Resampling.NEAREST)
        picture.paste(HIDDEN, (left, top), mask)
    paste(np.linspace(high, low, height)[:, None], bar, _BAR)
    pen = ImageDraw.Draw(picture)
    pen.rectangle((bar, top, bar + _BAR, top + height - 1), outline="black")
    for tick in MaxNLocator(4, integer=classes).tick_values(low, high):
        if low <= tick <= high:
            y = top + (height - 1) * (high - tick) / (high - low)
            pen.line((bar + _BAR, y, bar + _BAR + 4, y), "black")
            draw_text(picture, bar + _BAR + 7, y, f"{tick + 0:.4g}", 12)
