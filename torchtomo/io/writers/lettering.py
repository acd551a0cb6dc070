"""Draw a line of text in any script on a picture.

Matplotlib falls back only through the font families that are named to it, and a letter that none has becomes a box.
Here any installed font serves, and no figure is made, which would take longer than a small reconstruction.
"""

from contextlib import suppress
from functools import cache
from itertools import groupby
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont


def draw_text(picture: Image.Image, x: float, y: float, text: str, size: int, *, width: float | None = None) -> None:
    """Draw from `x` on, or centred in so much `width` and shrunk to fit it. `y` is the middle of the line.

    Each letter is taken from an installed font that has it. One that none has is spelled out, as <U+1F4CF>.
    """
    text = "".join(letter if _font_with(letter) else f"<U+{ord(letter):04X}>" for letter in text)
    runs = [(file, "".join(letters)) for file, letters in groupby(text, _font_with)]
    if width is not None:
        length = sum(ImageFont.truetype(file, size).getlength(run) for file, run in runs)
        scale = min(1.0, width / max(length, 1))
        x, size = x + (width - scale * length) / 2, max(1, int(scale * size))
    for file, run in runs:
        font = ImageFont.truetype(file, size)
        ImageDraw.Draw(picture).text((x, y + 0.35 * size), run, "black", font, anchor="ls")
        x += font.getlength(run)


@cache
def _font_with(letter: str) -> str:
    """Return the file of a font that has the letter, or an empty text."""
    import matplotlib

    usual = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))
    # Listing the installed fonts takes seconds the first time.
    if letter <= "\N{LATIN SMALL LETTER Y WITH DIAERESIS}" and letter.isprintable() and Path(usual).is_file():
        return usual
    from matplotlib import font_manager

    # Last Resort has a box for every letter.
    others = [
        entry.fname
        for entry in font_manager.fontManager.ttflist
        if (entry.style, entry.weight) == ("normal", 400) and not entry.name.startswith(("Last Resort", "cm", "STIX"))
    ]
    for file in usual, *others:
        with suppress(OSError, RuntimeError):
            if font_manager.get_font(file).get_char_index(ord(letter)):
                ImageFont.truetype(file)  # which fails for fonts of a fixed size
                return file
    return ""
