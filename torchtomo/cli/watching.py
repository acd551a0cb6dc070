"""The options with which a run is watched: progress bars and TensorBoard."""

import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .sections import Option

if TYPE_CHECKING:
    from ..monitoring import Callback

_LONGEST_NAME = 120  # bytes

QUIET = Option("-q --quiet", "Draw no progress bars.", is_flag=True)
WATCHING = [
    Option(
        "--logdir",
        "Where TensorBoard runs go.  [default: logs]",
        type=click.Path(path_type=Path),
        default="logs",
        metavar="DIR",
    ),
    Option("--no-log", "Write nothing for TensorBoard.", is_flag=True),
    QUIET,
]


def tensor_board(logdir: Path, name: str) -> "list[Callback]":
    """Return the callback that logs this run. A scan in a read-only folder is no reason to fail."""
    from ..monitoring import TensorBoard

    try:
        nearest = next(folder for folder in (logdir.absolute(), *logdir.absolute().parents) if folder.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        warnings.warn(f"cannot write to {logdir}, so nothing is logged. Name another with --logdir.", stacklevel=1)
        return []
    # File systems limit a name's bytes, and a Chinese character takes three.
    short = os.fsencode(name)[:_LONGEST_NAME].decode(errors="ignore")
    return [TensorBoard(logdir / f"{short}-{time.strftime('%Y%m%d-%H%M%S')}")]
