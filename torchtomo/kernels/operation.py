"""An operation whose definition and kernels share one signature."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Generic, TypeVar

from torch import Tensor

from .dispatch import attempt, has_triton

Result = TypeVar("Result")

_MODULES = {"numba": "cpu", "triton": "gpu"}


class Operation(Generic[Result]):
    """A function of a folder's `reference`, with its namesakes in `cpu` and `gpu`, which are imported on first use.

    `what` names it in messages, and `kernels` are the back ends that have it. The definition stands in for the others.
    """

    def __init__(self, what: str, definition: Callable[..., Result], kernels: tuple[str, ...] = tuple(_MODULES)):
        self.what, self.definition, self.kernels = what, definition, kernels

    def __call__(self, x: Tensor, *arguments: Any, backend: str | None = None) -> Result:
        """Run on the device of `x`: with the back end that is asked for, or else the fastest there."""
        name = backend or ("numba" if x.is_cpu else "triton" if has_triton(x.device) else "torch")
        if name not in self.kernels:
            return self.definition(x, *arguments)

        def kernel() -> Result:
            module = import_module(f"..{_MODULES[name]}", self.definition.__module__)
            return getattr(module, self.definition.__name__)(x, *arguments)

        if name == "numba":
            return kernel()
        return attempt(self.what, x.device, kernel, None if backend else lambda: self.definition(x, *arguments))
