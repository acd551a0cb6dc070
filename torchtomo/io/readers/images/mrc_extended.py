"""The tilts and the tilt axis in an MRC file's extended header, as SerialEM and Thermo Fisher (FEI) write it."""

from typing import Any

import numpy as np

from ..raw import RawScan

_NAME = "the extended header"
_COUNTS_AT = 128  # where two shorts describe the record of each image
# The bytes that each flag of SerialEM's adds to a record. The first is the tilt, in hundredths of a degree.
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
_HAS_TILT, _HAS_PIECES = 1, 2
_OLD_FEI_REALS, _OLD_FEI_AXIS, _OLD_FEI_PIXEL = 32, 10, 11
_FEI_HAS_AXIS = 1 << 12
_ANGSTROMS_IN_A_METRE = 1e10


def apply_extended_header(raw: RawScan, mrc: Any, start: bytes, images: int) -> None:
    """`mrc` is the open file, and `start` its main header."""
    kind, order = bytes(mrc.header.exttyp), mrc.header.dtype["nx"].byteorder
    content = b"" if mrc.extended_header is None else mrc.extended_header.tobytes()
    first, second = map(int, np.frombuffer(start, f"{order}i2", 2, _COUNTS_AT))
    if kind in (b"FEI1", b"FEI2"):
        if (records := mrc.indexed_extended_header) is None:
            raw.unusable_angles.append("The extended header is damaged.")
            return
        axis = records["Tilt axis angle"][0] if records["Bitmask 1"][0] & _FEI_HAS_AXIS else 0
        _take(raw, records["Alpha tilt"], axis, records["Pixel size X"][0], records["Pixel size Y"][0])
    elif not content or kind in (b"CCP4", b"MRCO", b"HDF5") or min(first, second) < 0 or not first + second:
        return
    elif first == sum(size for bit, size in enumerate(_SERIALEM_BYTES) if second >> bit & 1) or kind == b"SERI":
        if second & _HAS_PIECES:
            raw.refuse("montage", f"a montage in {_NAME}", advice="Each piece would be a view: blend them first.")
        if second & _HAS_TILT and (shorts := _records(raw, content, images, first // 2, f"{order}i2")) is not None:
            _take(raw, shorts[:, 0] / 100)
    # In Agard's layout, which FEI also used, some whole numbers are followed by reals, of which the tilt is the first.
    elif second and (words := _records(raw, content, images, first + second, f"{order}f4")) is not None:
        if (first, second) == (0, _OLD_FEI_REALS):
            raw.may_be_offset = True
            _take(raw, words[:, 0], words[0, _OLD_FEI_AXIS], words[0, _OLD_FEI_PIXEL], words[0, _OLD_FEI_PIXEL])
        else:
            _take(raw, words[:, first])


def _records(raw: RawScan, content: bytes, images: int, length: int, dtype: str) -> np.ndarray | None:
    if not 0 < images * length * np.dtype(dtype).itemsize <= len(content):
        raw.unusable_angles.append(f"The extended header is too short for {images} images.")
        return None
    return np.frombuffer(content, dtype, images * length).reshape(images, length)


def _take(raw: RawScan, degrees: np.ndarray, axis: float = 0, width: float = 0, height: float = 0) -> None:
    """`axis` is FEI's, whose sign is opposite to SerialEM's, and the pixel's sides are in metres."""
    if len(degrees) > 1 and not np.ptp(degrees):
        raw.unusable_angles.append(f"The extended header gives every view the angle {degrees[0]:g}°.")
    else:
        raw.add_angles(_NAME, degrees)
    if raw.tilt_axis is None and 0 < abs(axis) <= 360:
        raw.tilt_axis = -float(axis)
    if "bin_size" not in raw.geometry and width < 1e-3:
        raw.set_pixel(float(width) * _ANGSTROMS_IN_A_METRE, float(height) * _ANGSTROMS_IN_A_METRE, "angstrom")
