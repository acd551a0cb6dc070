"""What a file may claim before anything is allocated for it."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path

from .raw import ScanError, parsing

LONGEST_AXIS = 2**20
LARGEST_SLICE = 2**28  # readings
LARGEST_WHOLE = 2**32  # bytes of an array that cannot be read by slices
LARGEST_TEXT = 2**24  # bytes
LARGEST_TEXT_ARRAY = 2**28  # bytes of a sinogram in text
LARGEST_TOML = 2**22  # bytes
MOST_LINES = 200_000
MOST_CELLS = 1_000_000  # of a table of angles
MOST_KEYS = 1000  # with the tables and lists, of a TOML file
DEEPEST = 32  # levels of TOML's keys and lists, of HDF5's groups, and of MATLAB's structs and cells

# Keys and numbers are ASCII in every code page. These are the other signs that matter, as Windows writes them.
_SIGNS = {0xDC00 + sign.encode("cp1252")[0]: sign for sign in "°µ–\xa0"}


def check_shape(name: object, shape: Sequence[int]) -> None:
    """Refuse an array that cannot be a scan."""
    shape = tuple(map(int, shape))
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise ScanError(f"{name} has shape {shape}, but a scan is an array of 2 or 3 dimensions that is not empty.")
    if max(shape) > LONGEST_AXIS:
        raise ScanError(f"{name} claims the shape {shape}, but the limit is {LONGEST_AXIS:,} along each dimension.")


def check_slice(name: object, views: int, bins: int) -> None:
    if views * bins > LARGEST_SLICE:
        raise ScanError(
            f"{name} claims {views:,} views of {bins:,} bins, but the limit is {LARGEST_SLICE:,} readings in a slice."
        )


def check_whole(name: object, shape: Sequence[int], itemsize: int = 1) -> None:
    """Refuse to unpack more than the limit in one piece."""
    if (size := math.prod(map(int, shape)) * itemsize) > LARGEST_WHOLE:
        raise ScanError(
            f"{name} claims {size / 2**30:,.1f} GiB that can only be read in one piece, but the limit is "
            f"{LARGEST_WHOLE // 2**30} GiB. Save the scan as .npy, HDF5 or MATLAB 7.3, which are read by slices."
        )


def read_text(path: Path, most_bytes: int = LARGEST_TEXT) -> str:
    """Return the text of a file that is within the limits, with plain line feeds."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}. Check its name.")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes, but the limit for such a text file is {most_bytes:,}.")
    content = path.read_bytes()
    with parsing(path, "a text file"):
        text = content.decode(json.detect_encoding(content), "surrogateescape")
    if not text.isascii():
        text = re.sub("[\udc80-\udcff]", "\ufffd", text.translate(_SIGNS))
    # Text from a web page or a word processor brings marks of its own along.
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain text or CSV.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (lines := text.count("\n")) > MOST_LINES:
        raise ValueError(
            f"{path} has {lines:,} lines, but the limit for a text file is {MOST_LINES:,}. Save long lists as .npy."
        )
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text
