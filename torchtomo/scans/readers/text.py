"""Decode the text files that people save. Every text file is read through here."""

import codecs
import re
from pathlib import Path

from .limits import LARGEST_TEXT

# UTF-32's mark begins like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Return a file's text with plain line feeds, whatever its encoding and line endings."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}. Check its name.")
    if (size := path.stat().st_size) > LARGEST_TEXT:
        raise ValueError(f"{path} has {size:,} bytes, but the limit for a text file is {LARGEST_TEXT:,}.")
    content = path.read_bytes()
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
    # Text pasted from a web page brings its fences and its no-break spaces along.
    return re.sub(r"(?m)^```\w*$", "", text).replace("\xa0", " ")
