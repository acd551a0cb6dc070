"""What a file may claim before anything is allocated for it."""

import math
from collections.abc import Sequence

from .raw import ScanError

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
