"""Raw binary files, whose shape and type the user states."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Stored
from ..limits import check_shape
from ..options import Options
from ..raw import PROJECTIONS, RawScan, ScanError

HOW = "give shape= (--shape), such as 360,1024,1024, and dtype= (--dtype), such as uint16"


class Binary(NamedTuple):
    """The `shape`, slowest dimension first, and the type of the numbers that follow each file's header."""

    shape: tuple[int, ...]
    dtype: np.dtype
    header_bytes: int

    def images(self, path: Path) -> "Binary":
        """Return the description of a file that holds any number of this one's images, as flats do."""
        image = self.shape[1:] if len(self.shape) == 3 else self.shape
        size = path.stat().st_size - self.header_bytes
        for shape in (image, image[1:]):
            count, rest = divmod(size, math.prod(shape) * self.dtype.itemsize)
            if count > 0 and not rest:
                return self._replace(shape=shape if count == 1 and len(shape) == 2 else (count, *shape))
            if len(self.shape) == 3:
                break
        return self._replace(shape=image)


def stated_binary(options: Options) -> Binary | None:
    """Return what the options say of a raw file, or None if the scan is not one."""
    shape, dtype, header_bytes = (options.get(key) for key in ("shape", "dtype", "header_bytes"))
    if shape is None and header_bytes is None:
        return None
    if shape is None or dtype is None:
        raise ValueError(f"for raw binary, {HOW}.")
    check_shape("shape= (--shape)", shape)
    return Binary(shape, dtype, header_bytes or 0)


def read_binary(path: Path, binary: Binary) -> RawScan:
    shape, dtype, header_bytes = binary
    needed, size = header_bytes + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if size != needed:
        header = f", or give header_bytes={size - needed + header_bytes} (--header-bytes)" if size > needed else ""
        raise ScanError(
            f"{path} has {size:,} bytes, but the shape {shape} of {dtype.name} needs {needed:,}. "
            f"Check shape= (--shape) and dtype= (--dtype){header}."
        )
    data = Stored(path, header_bytes, shape, dtype)
    raw = RawScan("raw binary", data, [path], usual_order=PROJECTIONS if len(shape) == 3 else None)
    if dtype.kind in "iu" and dtype.itemsize > 1 and _is_smoother_swapped(data):
        other = dtype.newbyteorder().str
        raw.warnings.append(
            f"the values look like noise, but not in the other byte order. Try dtype={other!r} (--dtype)."
        )
    return raw


def _is_smoother_swapped(data: Stored) -> bool:
    middle = data[(*(slice(n // 2, n // 2 + 1) for n in data.shape[:-1]), slice(None))].ravel()
    as_given, swapped = (np.abs(np.diff(row.astype(float))).sum() for row in (middle, middle.byteswap()))
    return bool(as_given > 4 * swapped and len(np.unique(middle)) > 8)
