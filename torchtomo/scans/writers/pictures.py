"""Pictures of images side by side."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES = 3.6  # the width of a panel
_FLATTEST = 1 / 4  # a cut through few slices is stretched to this height over width


@dataclass(frozen=True)
class Panel:
    """One image, with the values at the ends of its colour bar and the height of a pixel over its width."""

    title: str
    image: np.ndarray
    limits: tuple[float, float]
    colours: str = "gray"
    aspect: float = 1.0


def save_panels(path: Path, rows: Sequence[Sequence[Panel]], *, title: str = "") -> None:
    """Save rows of panels as a PNG. Titles are drawn as they are, never read as formulas."""
    from matplotlib.figure import Figure

    heights = [max(_shown_shape(panel) for panel in row) * _INCHES * 0.85 + 0.5 for row in rows]
    figure = Figure(figsize=(max(_INCHES * len(rows[0]), 5), sum(heights) + 0.3), dpi=130, layout="constrained")
    figure.suptitle("").set(**_lettered(title))
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False, height_ratios=heights)
    for row, axes_of_row in zip(rows, grid, strict=True):
        for panel, axes in zip(row, axes_of_row, strict=True):
            _draw(axes, panel)
    figure.savefig(path, format="png")


def _lettered(text: str) -> dict[str, Any]:
    """Return the properties that draw a text as it is, in installed fonts. A letter that none has is spelled out."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    usual = font_manager.findfont(font_manager.FontProperties())
    missing = {letter for letter in text if not font_manager.get_font(usual).get_char_index(ord(letter))}
    for entry in font_manager.fontManager.ttflist:
        if not missing:
            break
        # Last Resort has a box for every letter.
        if (entry.style, entry.weight) == ("normal", 400) and not entry.name.startswith(("Last Resort", "cm", "STIX")):
            with suppress(OSError, RuntimeError):
                font = font_manager.get_font(entry.fname)
                if found := {letter for letter in missing if font.get_char_index(ord(letter))}:
                    families, missing = [*families, entry.name], missing - found
    spelled = "".join(f"<U+{ord(letter):04X}>" if letter in missing else letter for letter in text)
    return {"text": spelled, "fontfamily": families, "parse_math": False}


def _shown_shape(panel: Panel) -> float:
    rows, cols = panel.image.shape
    return float(np.clip(panel.aspect * rows / cols, _FLATTEST, 1 / _FLATTEST / 2))


def _draw(axes: "Axes", panel: Panel) -> None:
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    rows, cols = panel.image.shape
    low, high = panel.limits
    colours = colormaps[panel.colours]
    classes = panel.image.dtype.kind in "iub"
    if classes:
        colours, low, high = colours.resampled(int(high - low) + 1), low - 0.5, high + 0.5
    aspect = _shown_shape(panel) * cols / rows
    shown = axes.imshow(
        panel.image, colours, vmin=low, vmax=high, aspect=aspect, interpolation="nearest" if classes else "auto"
    )
    stretched = "" if np.isclose(aspect, panel.aspect) else " (not to scale)"
    axes.set_title("", fontsize=9).set(**_lettered(panel.title + stretched))
    axes.set_axis_off()
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.035, 1)), ticks=MaxNLocator(4, integer=classes))
    bar.ax.tick_params(labelsize=7)
