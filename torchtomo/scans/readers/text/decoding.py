"""Decode the text files that people save. Every text file is read through here."""

import codecs
import re
from pathlib import Path

from ..limits import LARGEST_TEXT, MOST_LINES

# UTF-32's mark begins like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: Path, most_bytes: int = LARGEST_TEXT) -> list[str]:
    return read_text(path, most_bytes).split("\n")


def read_text(path: Path, most_bytes: int = LARGEST_TEXT) -> str:
    """Return a file's text with plain line feeds, whatever its encoding and line endings."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}. Check its name.")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes, but the limit for such a text file is {most_bytes:,}.")
    content = path.read_bytes()
    if (lines := content.count(b"\n") or content.count(b"\r")) > MOST_LINES:
        raise _too_long(path, lines)
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every code page, so a wrong guess can only garble a heading or a comment.
        text = content.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain text or CSV.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (lines := text.count("\n")) > MOST_LINES:
        raise _too_long(path, lines)
    # Text pasted from a web page brings its fences and its no-break spaces along.
    return (re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text).replace("\xa0", " ")


def _too_long(path: Path, lines: int) -> ValueError:
    return ValueError(
        f"{path} has {lines:,} lines, but the limit for a text file is {MOST_LINES:,}. Save long lists as .npy."
    )
