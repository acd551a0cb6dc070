"""Settle which dimension of an array holds the views, which the slices and which the bins."""

import re
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from .arrays import whole
from .limits import LARGEST_SLICE
from .raw import PROJECTIONS, Array, Order, RawScan, listing

_ALL = slice(None)


@dataclass(frozen=True)
class Arranged:
    """An array whose dimensions have names. One without "slices" is the same for every slice."""

    array: Array
    order: Order

    def length(self, name: str) -> int:
        return self.array.shape[self.order.index(name)] if name in self.order else 1

    def read(self, slices: slice, views: slice = _ALL) -> np.ndarray:
        """Return some slices as (slices, views, bins), in the type and the memory layout of the file."""
        key = {"slices": slices, "views": views}
        block = np.asarray(self.array[tuple(key.get(name, _ALL) for name in self.order)])
        order = (*self.order, *(name for name in PROJECTIONS if name not in self.order))
        block = block.reshape(block.shape + (1,) * (3 - block.ndim))
        return block.transpose([order.index(name) for name in ("slices", "views", "bins")])


def arrange(raw: RawScan, given: str | None, counts: set[int]) -> Arranged:
    """Name the dimensions by the option, by the file, or by the number of angles, which is one of `counts`."""
    shape = raw.data.shape
    names = PROJECTIONS if len(shape) == 3 else ("views", "bins")
    order = raw.order
    if given is not None:
        order = tuple(re.findall(r"\w+", str(given).lower()))
        if sorted(order) != sorted(names):
            raise ValueError(
                f"layout= (--layout) is {given!r}, but must name the dimensions of the shape {shape}, "
                f"as {','.join(names)!r} does."
            )
    if order is not None:
        raw.found["layout"] = ",".join(order)
        return Arranged(raw.data, order)

    candidates = _candidates(raw, list(permutations(names)), counts)
    if len(candidates) > 1:
        raise ValueError(
            f"the shape {shape} of {raw.files[0]} may mean {listing(map(','.join, candidates))}. "
            "Choose with layout= (--layout)."
        )
    data = Arranged(raw.data, candidates[0])
    if sum(length in counts for length in shape) == 1 and (len(shape) == 2 or data.order == raw.usual_order):
        raw.found["layout"] = ",".join(data.order)
    else:
        raw.assumed["layout"] = f"{','.join(data.order)}; layout= (--layout) gives another"
    return data


def arrange_field(role: str, field: Array, data: Arranged) -> Arranged:
    """Lay flats or darks out like the data. They may be a stack, one frame, one row of bins, or a number."""
    frame = tuple(name for name in data.order if name != "views")
    for order in (data.order, frame, ("views", *frame), PROJECTIONS, PROJECTIONS[1:], ("views", "bins"), ("bins",), ()):
        arranged = Arranged(field, order)
        fits = len(order) == len(field.shape) and 0 not in field.shape
        fits = fits and all(arranged.length(name) == data.length(name) for name in order if name != "views")
        if fits and (order != ("views", "bins") or data.length("slices") == 1 or field.shape[0] == 1):
            return arranged
    raise ValueError(
        f"the {role} have shape {field.shape}, but a projection has {data.length('slices')} slices of "
        f"{data.length('bins')} bins. Give others with {role}= (--{role}), or check layout= (--layout)."
    )


def _candidates(raw: RawScan, orders: list[Order], counts: set[int]) -> list[Order]:
    def length(order: Order, name: str) -> int:
        return Arranged(raw.data, order).length(name)

    orders = [order for order in orders if length(order, "bins") > 1] or orders
    fitting = [order for order in orders if length(order, "views") in counts]
    if raw.usual_order in (fitting or orders):
        return [raw.usual_order]
    if counts and not fitting:
        return orders[:1]  # the angles then say that they do not fit
    orders = fitting or [order for order in orders if length(order, "views") > 1] or orders
    last = [order for order in orders if order[-1] == "bins"]
    if len(orders) == 1 or len(last) != 1:
        return last or orders
    if length(last[0], "slices") == 1:
        return orders if _looks_transposed(raw.data) else last
    # Few detectors are taller than wide, while MATLAB's users often put the bins first.
    return last if raw.usual_order or length(last[0], "bins") >= length(last[0], "slices") else orders


def _looks_transposed(sinogram: Array) -> bool:
    """Every view sees the same mass, while the bins at the edges see less than those in the middle."""
    if np.prod(sinogram.shape) > LARGEST_SLICE:
        return False
    values = np.nan_to_num(whole(sinogram).astype(float), posinf=0, neginf=0).reshape(-1, sinogram.shape[-1])
    with np.errstate(all="ignore"):
        return bool(values.mean(1).std() > 3 * values.mean(0).std())
