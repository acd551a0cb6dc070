"""A projection matrix for each view: RTK's geometry files, and plain lists."""

import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..containers.numpy_files import read_npy
from ..limits import LONGEST_AXIS, read_text
from ..raw import ScanError, parsing

# RTK turns about its y axis. This takes our (x, y, z, 1) to its own.
_TO_RTK = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]], float)


class Matrices(NamedTuple):
    """Matrices ``(views, 3, 4)`` that take our points to pixels or, `in_lengths`, to lengths on the detector."""

    values: Any
    in_lengths: bool = False

    def to_pixels(self, origin: tuple[float, float], spacing: tuple[float, float]) -> np.ndarray:
        """Return those that give pixels, for images whose first pixel lies at `origin`, as (bin, row)."""
        (u, v), (width, height) = origin, spacing
        return np.array([[1 / width, 0, -u / width], [0, 1 / height, -v / height], [0, 0, 1]]) @ self.values


def read_matrices(path: Path) -> Matrices:
    """Read RTK's XML, a NumPy array, or a text with the 12 numbers of each matrix, row by row."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file of projection matrices {path}. Check its name.")
    if path.suffix.lower() == ".npy":
        array = read_npy(path, None).data
        if np.prod(array.shape) > 12 * LONGEST_AXIS:
            raise ScanError(f"{path} has more than the limit of {LONGEST_AXIS:,} projection matrices.")
        return Matrices(array[(slice(None),) * len(array.shape)])
    text = read_text(path)
    if text.lstrip().startswith("<"):
        return _read_rtk(path, text.lstrip())
    words = re.findall(r"[^\s,;\"]+", re.sub(r"#.*", "", text))
    with parsing(path, "a list of numbers with decimal points"):
        numbers = np.array(words, float)
    if len(numbers) % 12 or not len(numbers):
        raise ScanError(f"{path} holds {len(numbers)} numbers, but each projection matrix has 12, and nothing else.")
    return Matrices(numbers.reshape(-1, 3, 4))


def _read_rtk(path: Path, text: str) -> Matrices:
    """Take the matrices, which RTK writes beside its nine parameters and checks against them."""
    if "<!ENTITY" in text:
        raise ScanError(f"{path} declares entities, which RTK's geometry files do not.")
    with parsing(path, "a geometry file of RTK"):
        root = ElementTree.fromstring(text)
        if root.tag != "RTKThreeDCircularGeometry":
            raise ScanError(f"{path} holds <{root.tag:.60}>, but RTK's geometry is <RTKThreeDCircularGeometry>.")
        if any(float(radius.text or 0) for radius in root.iter("RadiusCylindricalDetector")):
            raise ScanError(f"{path} describes a cylindrical detector, but a cone's has to be flat. Rebin it first.")
        rows = [view.findtext("Matrix", "").split() for view in root.iter("Projection")]
        if not rows or any(len(row) != 12 for row in rows):
            raise ScanError(f"{path} lacks a <Matrix> of 12 numbers in each <Projection>. Write it again with RTK.")
        return Matrices(np.array(rows, float).reshape(-1, 3, 4) @ _TO_RTK, in_lengths=True)
