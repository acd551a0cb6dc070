"""Read a pickle of numbers, text, lists, dictionaries and NumPy arrays, and run none of its code.

A pickle names the functions that are to rebuild it. It gets none of them, not even NumPy's, which can be made to take
bytes for pointers. The few names that arrays need lead to the stand-ins below.
"""

import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..raw import ScanError, parsing


class PickledArray:
    """Holds an array in `values`, where the pickle cannot reach it."""

    __slots__ = ("values",)
    values: np.ndarray

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, is_fortran, data = state[-4:]
        self.values = _from_bytes(data, dtype, shape, "F" if is_fortran else "C")


class _Dtype:
    __slots__ = ("code",)

    def __init__(self, code: str, *flags: bool) -> None:
        if not re.fullmatch(r"[biuf][1248]", code):
            raise pickle.UnpicklingError(f"it holds an array of {code[:20]!r}, and only numbers are read")
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = (">" if state[1] == ">" else "<") + self.code[-2:]


def _from_bytes(data: bytes, dtype: _Dtype, shape: tuple[int, ...], order: Any = "C") -> np.ndarray:
    return np.frombuffer(data, dtype.code).reshape(shape, order=order)


def _from_buffer(data: bytes, dtype: _Dtype, shape: tuple[int, ...], order: str, axes: Any = None) -> PickledArray:
    array = PickledArray()
    array.values = _from_bytes(data, dtype, shape, order) if axes is None else _from_bytes(data, dtype, shape)
    array.values = array.values if axes is None else array.values.transpose(axes)
    return array


_STAND_INS: dict[tuple[str, str], Callable[..., Any]] = {
    ("numpy", "dtype"): _Dtype,
    ("numpy", "ndarray"): lambda *_: PickledArray(),
    ("numpy.core.multiarray", "_reconstruct"): lambda *_: PickledArray(),
    ("numpy.core.multiarray", "scalar"): lambda dtype, data: _from_bytes(data, dtype, ()).item(),
    ("numpy.core.numeric", "_frombuffer"): _from_buffer,
    ("_codecs", "encode"): lambda text, encoding: str.encode(text, "latin1"),  # how protocol 2 writes bytes
}


def read_pickle(path: Path) -> Any:
    """Return what a pickle holds, with a `PickledArray` for each array."""

    # The unpickler in C would allocate whatever an index in the file asks for.
    class Unpickler(pickle._Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if (stand_in := _STAND_INS.get((module.replace("._core", ".core"), name))) is None:
                raise ScanError(
                    f"{path} calls for {f'{module}.{name}'[:80]!r}, which could run code. Only numbers, text, lists, "
                    "dictionaries and NumPy arrays are read from a pickle."
                )
            return lambda *arguments: stand_in(*arguments)  # a new function, since a pickle can set its attributes

    with parsing(path, "a pickle of arrays"), path.open("rb") as file:
        return Unpickler(file).load()
