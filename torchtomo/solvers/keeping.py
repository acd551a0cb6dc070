"""What a solver derives from an operator alone is kept, so that a later call computes and uploads none of it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch

from ..operators import LinearOperator

Value = TypeVar("Value")

# A captured graph reads these tensors, so none is dropped while its operator lives.
_kept: WeakKeyDictionary[LinearOperator, dict[Hashable, Any]] = WeakKeyDictionary()


def kept(make: Callable[..., Value], A: LinearOperator, *arguments: Hashable) -> Value:
    """Return ``make(A, *arguments)``, which must never change nor refer to `A`. The compiler sees a constant."""
    # Asking for the identity makes the compiler check it before it uses a graph again.
    return _look_up(make, A, id(A), *arguments)


def _look_up(make: Callable[..., Value], A: LinearOperator, _: int, *arguments: Hashable) -> Value:
    known = _kept.setdefault(A, {})
    if (key := (make, *arguments)) not in known:
        with torch.inference_mode(False):  # a later call may need gradients
            known[key] = make(A, *arguments)
    return known[key]


# This is all that torch.compiler.assume_constant_result does, besides taking a second to import the compiler.
_look_up._dynamo_marked_constant = True  # type: ignore[attr-defined]
