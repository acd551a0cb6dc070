"""Put a page together from the shared frame and a package's own ``page.html`` and ``page.js``."""

import base64
import json
import zlib
from collections.abc import Iterable, Mapping
from importlib.resources import files
from typing import Any

import numpy as np


def assemble(package: str, data: Mapping[str, Any]) -> bytes:
    """Return the page, whose script finds `data` under that name."""
    frame, shared, body, script = (
        files(owner).joinpath(f"page.{kind}").read_text("utf-8")
        for owner in (__name__.rpartition(".")[0], package)
        for kind in ("html", "js")
    )
    # Without "<", nothing in the data can end the element that holds them.
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    page = frame.replace("{{body}}", body).replace("{{script}}", shared + script).encode()
    return page.replace(b"{{data}}", text.encode())


def deflated(parts: Iterable[bytes], level: int = 3) -> str:
    """Return bytes as the text that the script's ``unpack`` takes."""
    packer = zlib.compressobj(level)
    return base64.b64encode(b"".join([*map(packer.compress, parts), packer.flush()])).decode()


def packed(slices: Iterable[np.ndarray], low: float, high: float) -> str:
    """Return an array as deflated bytes, with `low` as 0 and `high` as 255."""
    scale = 255 / ((high - low) or 1)
    levels = (((part.astype(np.float32) - low) * scale).round().clip(0, 255).astype(np.uint8) for part in slices)
    return deflated(part.tobytes() for part in levels)
