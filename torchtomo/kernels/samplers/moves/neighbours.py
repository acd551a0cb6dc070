"""Count labels around a pixel, from a table of offsets in the flat image."""

from typing import Any

import numpy as np

from ...compiling import inline
from ..state import Array, Neighbours
from .cpu import at

Surroundings = tuple[int, Any]


@inline
def _differing(image: Array, pixel: int, offsets: Array, first: int, last: int, label: int) -> int:
    count = 0
    for place in range(first, last):
        count += at(image, pixel + offsets[place]) != label
    return count


@inline
def _repeated(label: int) -> Any:
    return np.uint64(label) * np.uint64(0x0101010101010101)


@inline
def surroundings(image: Array, pixel: int, offsets: Array) -> Surroundings:
    """Return what `unlike` and `enclosing_label` need to know of a pixel.

    The labels of its first eight neighbours, in a plane all of them, become the bytes of one number. That is then
    compared with a label in a few operations.
    """
    packed = np.uint64(0)
    for place in range(8):
        packed |= np.uint64(at(image, pixel + offsets[place])) << np.uint64(8 * place)
    return pixel, packed


@inline
def unlike(image: Array, around: Surroundings, neighbours: Neighbours, label: int) -> float:
    """Return the sum of the bonds to the neighbours that do not have `label`."""
    (pixel, packed), (offsets, bonds) = around, neighbours
    if bonds[0] != bonds[1] or bonds[1] != bonds[2]:  # the pixel's sides differ, and so do bonds of one kind
        uneven = 0.0
        for place in range(len(offsets)):
            uneven += bonds[place] * (at(image, pixel + offsets[place]) != label)
        return uneven
    if len(offsets) == 8:
        differences, rest = packed ^ _repeated(label), _repeated(127)
        flags = (((differences & rest) + rest) | differences) >> np.uint64(7) & _repeated(1)
        sums = flags * np.uint64(0x01010101)  # bytes 3 and 7 become the sums of the two halves
        return np.int64(sums >> np.uint64(24) & np.uint64(255)) + bonds[4] * np.int64(sums >> np.uint64(56))
    total = float(_differing(image, pixel, offsets, 0, 6, label))
    if bonds[6]:
        total += bonds[6] * _differing(image, pixel, offsets, 6, 18, label)
        total += bonds[18] * _differing(image, pixel, offsets, 18, 26, label)
    return total


@inline
def enclosing_label(image: Array, around: Surroundings, offsets: Array) -> int:
    """Return the label that all the neighbours share, or -1."""
    pixel, packed = around
    label = np.int64(packed & np.uint64(255))
    shared = packed == _repeated(label)
    if len(offsets) > 8 and shared:
        shared = not _differing(image, pixel, offsets, 8, 26, label)
    return int(label) if shared else -1


@inline
def _reaching(image: Array, pixel: int, offsets: Array, size: int, label: int) -> int:
    count = 0
    for place in range(size):
        count += at(image, pixel + offsets[place]) >= label
    return count


@inline
def occupied(image: Array, pixel: int, offsets: Array, label: int) -> int:
    """Count the neighbours that have at least `label`. The table may be cut short after the nearest 4 or 6."""
    # With their lengths written out, the loops of a plane are unrolled.
    if len(offsets) == 8:
        return _reaching(image, pixel, offsets, 8, label)
    if len(offsets) == 4:
        return _reaching(image, pixel, offsets, 4, label)
    return _reaching(image, pixel, offsets, len(offsets), label)
