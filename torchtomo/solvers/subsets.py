"""Ordered subsets of views, and the order in which they or single rays are visited."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count as counting
from itertools import islice, repeat
from types import EllipsisType

import torch
from torch import Tensor

from ..arguments import check_choice, check_count
from ..operators import LinearOperator, Projector
from .keeping import kept
from .problem import Problem, arranged_like, reciprocal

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


def subset_orders(A: LinearOperator, count: int, order: str, seed: int) -> Iterator[tuple[int, ...]]:
    """Return the `visits` of a seed as plain numbers. The compiler cannot draw, so it gets each order as a constant."""
    if torch.compiler.is_compiling():
        return (kept(_order, A, count, order, seed, iteration) for iteration in counting())
    return (tuple(visit.tolist()) for visit in visits(count, order, generator(seed)))


def _order(_: LinearOperator, count: int, order: str, seed: int, iteration: int) -> tuple[int, ...]:
    return tuple(next(islice(visits(count, order, generator(seed)), iteration, None)).tolist())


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
    used, subsets, held = arranged_like(used, problem.b), [], 0
    # Another operator's weights may change. Each of a projector's parts would upload its rays anew.
    is_fixed = isinstance(A, Projector) and not A.beam.requires_grad
    for first, part in enumerate([A] if count == 1 else kept(_deal, A, count) if is_fixed else _deal(A, count)):
        magnitudes = part if problem.magnitudes is A else problem.magnitudes.subset(range(first, views, count))
        index: _Index = (..., slice(first, None, count), *[slice(None)] * (len(A.data_shape) - 1 - A.view_axis))
        subset = Subset(part, index, magnitudes, used[index].clone(), problem.negligible)
        if held < _KEPT_BYTES:
            subset._scale = subset.pixel_scale()
            held += subset._scale.numel() * subset._scale.element_size()
        subsets.append(subset)
    return subsets


def _deal(A: LinearOperator, count: int) -> list[LinearOperator]:
    return [A.subset(range(first, A.n_views, count)) for first in range(count)]
