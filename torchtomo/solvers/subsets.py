"""Ordered subsets of views, and the order in which they or single rays are visited."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from types import EllipsisType

import torch
from torch import Tensor

from ..arguments import check_choice, check_count
from ..operators import LinearOperator
from .problem import Problem, reciprocal

_Index = tuple[slice | EllipsisType, ...]
_KEPT_BYTES = 2**28  # of column sums; the subsets past this compute theirs at each visit


def generator(seed: int) -> torch.Generator:
    """Return a stream on the CPU, so that a seed means the same on every device."""
    return torch.Generator().manual_seed(check_count("seed", seed, least=0) % 2**64)


def visits(count: int, order: str, random: torch.Generator) -> Iterator[Tensor]:
    """Return an endless supply of orders in which to visit `count` things, one for each iteration."""
    check_choice("order", order, ("cyclic", "random"))
    return (
        torch.randperm(count, generator=random, device="cpu")
        if order == "random"
        else torch.arange(count, device="cpu")
        for _ in repeat(0)
    )


@dataclass
class Subset:
    """The rows of a problem that belong to some of its views."""

    A: LinearOperator
    views: _Index  # indexes a batch of data
    _magnitudes: LinearOperator
    _used: Tensor
    _negligible: float
    _scale: Tensor | None = None

    def pixel_scale(self) -> Tensor:
        """Return the reciprocal column sums over the rays that are not ignored."""
        return reciprocal(self._magnitudes.T(self._used), self._negligible) if self._scale is None else self._scale


def split(problem: Problem, count: int) -> list[Subset]:
    """Deal the views out to `count` subsets in turn, so that each spans the whole scan."""
    A, views = problem.A, problem.A.n_views
    if check_count("subsets", count) > views:
        raise ValueError(f"there are {views} views, too few for {count} subsets.")
    used = problem.b.new_ones(A.data_shape) if problem.ignore is None else (~problem.ignore).to(problem.b.dtype)
    subsets, kept = [], 0
    for first in range(count):
        part = A.subset(range(first, views, count)) if count > 1 else A
        magnitudes = part if problem.magnitudes is A else problem.magnitudes.subset(range(first, views, count))
        index: _Index = (..., slice(first, None, count), *[slice(None)] * (len(A.data_shape) - 1 - A.view_axis))
        subset = Subset(part, index, magnitudes, used[index], problem.negligible)
        if kept < _KEPT_BYTES:
            subset._scale = subset.pixel_scale()
            kept += subset._scale.nbytes
        subsets.append(subset)
    return subsets
