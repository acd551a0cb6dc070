"""A point source with several detector rows, as the cone beam that it is or as a stack of fans.

Programs build 2D grids on what `read_scan` returns, so that stays a stack of fans unless a cone is asked for. The stack
remembers its cone, and what `preprocess` was asked to do, for `reconstruct` to use.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Concatenate, ParamSpec

from ..geometry.values import as_float
from .scan import Scan

_Options = ParamSpec("_Options")


@dataclass(frozen=True)
class _Cone:
    """A cone scan, and the preprocessing that is still to be done to it."""

    scan: Scan
    pending: tuple[Callable[[Scan], Scan], ...] = ()


def with_cone(stack: Scan, cone: Scan | None) -> Scan:
    """Return a stack of fans with its warning, and with the cone scan that `as_cone` is to give for it."""
    half_height = stack.n_slices * stack.slice_spacing / 2
    tilt = math.degrees(math.atan(half_height / as_float(getattr(stack.beam, "source_to_origin", math.inf))))
    warning = (
        f"a point source and {stack.n_slices} detector rows make a cone beam, which is taken as a stack of fan-beam "
        f"slices. Only the central slice is exact; the outer ones are tilted by {tilt:.2g}°."
    )
    return stack._with(warnings=(*stack.warnings, warning), _cone=cone and _Cone(cone))


def has_cone(scan: Scan) -> bool:
    return scan._cone is not None


def as_cone(scan: Scan) -> Scan:
    """Return the cone scan that a stack of fans stands for, preprocessed likewise, or any other scan as it is."""
    if scan._cone is None:
        return scan
    return functools.reduce(lambda cone, step: step(cone), scan._cone.pending, scan._cone.scan)


def as_stack(scan: Scan) -> Scan:
    """Return the scan without the cone that it may stand for."""
    return scan._with(_cone=None)


def repeated_on_cone(
    function: Callable[Concatenate[Scan, _Options], Scan],
) -> Callable[Concatenate[Scan, _Options], Scan]:
    """Make a function of a scan note its options, so that `as_cone` can do the same to the scan's cone."""

    @functools.wraps(function)
    def noting(scan: Scan, *arguments: Any, **options: Any) -> Scan:
        result = function(scan, *arguments, **options)
        if scan._cone is None:
            return result
        step = functools.partial(noting, **options)
        return result._with(_cone=replace(scan._cone, pending=(*scan._cone.pending, step)))

    return noting
