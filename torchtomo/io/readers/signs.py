"""Counts that a file holds in a signed type of 8 or 16 bits, which is too small for them."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Calibrated
from .layout import Arranged
from .raw import Array, RawScan

_CLEARLY_MORE = 4
_MANY = 0.01  # a share of the readings that dead pixels and gaps between modules do not reach


@dataclass(frozen=True)
class _Cast:
    """The same bits as another type of whole numbers."""

    array: Array
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return self.array[key].astype(self.dtype)


def settle_signs(
    raw: RawScan, arrays: dict[str, Arranged], sample: slice, kind: str | None, dtype: np.dtype | None
) -> dict[str, Arranged]:
    """Return the "data", "flats" and "darks" as they were counted. `dtype` is the option, which settles it."""
    stored = arrays["data"].array.dtype.newbyteorder("=")
    alike = {role: one for role, one in arrays.items() if one.array.dtype.newbyteorder("=") == stored}
    if dtype is not None:
        if (dtype := dtype.newbyteorder("=")) == stored:
            return arrays
        if dtype.itemsize != stored.itemsize or {dtype.kind, stored.kind} != {"i", "u"}:
            raise ValueError(
                f"{raw.files[0]} holds {stored.name}, of which dtype= (--dtype) can only change the sign. "
                "Leave it out, or give shape= (--shape) too if the file is raw binary."
            )
        return arrays | {role: replace(one, array=_Cast(one.array, dtype)) for role, one in alike.items()}
    if stored.kind != "i" or stored.itemsize > 2:
        return arrays

    samples = [one.read(sample) for one in alike.values()]
    half, unsigned = -int(np.iinfo(stored).min), np.dtype(f"u{stored.itemsize}")
    over_top, over_zero = np.sum([crossings(values) for values in samples], axis=0)
    wraps = clearly_more(over_top, over_zero)
    # Noise about a zero reaches only a little way below it.
    depth = 0 if raw.may_be_offset else half // 4
    is_deep = any(((-half < values) & (values < -depth)).mean() > _MANY for values in samples)
    if not wraps and (kind == "line-integrals" or not is_deep or (over_zero and "darks" in arrays)):
        return arrays
    way_out = f"dtype={stored.name!r} (--dtype) takes them as they are"
    if wraps or not (over_zero or raw.may_be_offset):
        raw.warnings.append(
            f"{raw.files[0].name} holds {stored.name}, but its negative values seem to be counts above {half - 1:,}, "
            f"so it is read as {unsigned.name}; {way_out}."
        )
        return arrays | {role: replace(one, array=_Cast(one.array, unsigned)) for role, one in alike.items()}
    raw.warnings.append(
        f"{raw.files[0].name} holds {stored.name} that seem to be counts less {half:,}, as electron microscopes store "
        f"them, so that is added; {way_out}."
    )
    return arrays | {role: replace(one, array=Calibrated.linear(one.array, 1, half)) for role, one in alike.items()}


def crossings(values: np.ndarray) -> tuple[int, int]:
    """Count the neighbouring signed readings that are close across the end of their range, and across zero.

    Images are mostly smooth, so the first kind are unsigned counts that wrapped, and the second are truly signed.

    Examples
    --------
    >>> crossings(np.array([120, 126, 131, 140], np.uint8).view(np.int8))
    (1, 0)
    """
    half, wide = -int(np.iinfo(values.dtype).min), np.atleast_1d(values).astype(np.int32)
    left, right = wide[..., :-1], wide[..., 1:]
    is_marked = (np.minimum(left, right) == -half) & (values.itemsize > 1)  # as a bad pixel, by the lowest value
    steps = np.abs(left - right)[((left < 0) != (right < 0)) & ~is_marked]
    return int((steps > 1.5 * half).sum()), int((steps < 0.5 * half).sum())


def clearly_more(count: int, other: int) -> bool:
    return count > _CLEARLY_MORE * (other + 1)
