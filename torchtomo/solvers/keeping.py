"""What a solver derives from an operator alone is kept, so that a later call computes and uploads none of it."""

import gc
import weakref
from collections.abc import Callable, Hashable
from itertools import count
from typing import TypeVar

import torch

from ..operators import LinearOperator

Value = TypeVar("Value")


class _Shelf:
    """The values, as attributes. The compiler reads those as it does a module's, even one added as it traces."""


# A captured graph reads these tensors, so none is dropped while its operator lives.
_shelf, _numbers = _Shelf(), count()
_names: weakref.WeakKeyDictionary[LinearOperator, dict[Hashable, str]] = weakref.WeakKeyDictionary()


def kept(make: Callable[..., Value], A: LinearOperator, *arguments: Hashable) -> Value:
    """Return ``make(A, *arguments)``, which must never change nor refer to `A`. The compiler does not trace `make`."""
    # Asking for the identity makes the compiler check it before it uses a graph again.
    name = _shelve_for(id(A), make, *arguments) if torch.compiler.is_compiling() else _shelve(A, make, *arguments)
    return getattr(_shelf, name)


def _shelve_for(identity: int, make: Callable[..., object], *arguments: Hashable) -> str:
    """Do `_shelve` for the compiler, which in torch 2.11 can hand over an operator's identity but not the operator."""
    for known in _names.keys, gc.get_objects:
        for A in known():
            if id(A) == identity:
                return _shelve(A, make, *arguments)
    raise ValueError("this solver needs an operator that was built outside the compiled function.")


def _shelve(A: LinearOperator, make: Callable[..., object], *arguments: Hashable) -> str:
    names = _names.setdefault(A, {})
    if (key := (make, *arguments)) not in names:
        with torch.inference_mode(False):  # a later call may need gradients
            setattr(_shelf, name := f"value_{next(_numbers)}", make(A, *arguments))
        weakref.finalize(A, delattr, _shelf, name)
        names[key] = name
    return names[key]


# This is all that torch.compiler.assume_constant_result does, besides taking a second to import the compiler.
_shelve_for._dynamo_marked_constant = True  # type: ignore[attr-defined]
