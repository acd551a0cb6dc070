"""The relaxation of ART and MART: a constant, a schedule or random draws."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..arguments import as_tensor, check_count
from .checks import check_relaxation

Relaxation = float | Tensor | Sequence[float] | Callable[[int], float | Tensor] | Distribution


def relaxations(
    relaxation: Relaxation, iterations: int, n_rays: int, random: torch.Generator, *, multiplicative: bool = False
) -> Iterator[Tensor]:
    """Return a supply of relaxations: for each iteration, one for each ray in the order of the visits."""
    like = torch.empty(0, dtype=torch.float64, device="cpu")

    def checked(values: object) -> Tensor:
        tensor = as_tensor(values, like)
        check_relaxation(tensor, multiplicative=multiplicative)
        return tensor

    if isinstance(relaxation, Distribution):
        # Its own `sample` would draw from torch's global state. The extremes are checked, so that luck plays no part.
        checked(relaxation.icdf(like.new_tensor([1e-12, 1 - 1e-12])))
        return (relaxation.icdf(torch.rand(n_rays, dtype=like.dtype, generator=random, device="cpu")) for _ in count())
    if callable(relaxation):
        return (checked(relaxation(iteration)).expand(n_rays) for iteration in count(1))
    schedule = checked(relaxation)
    if schedule.shape not in ((), (check_count("iterations", iterations, least=0),)):
        raise ValueError(
            f"a schedule of relaxation has one value for each of the {iterations} iterations, but this has shape "
            f"{tuple(schedule.shape)}. For random draws from a range, pass torch.distributions.Uniform(low, high)."
        )
    return (value.expand(n_rays) for value in schedule.expand(iterations))
