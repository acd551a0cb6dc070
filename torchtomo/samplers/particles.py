"""How many particles an image holds, and where they start."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor
from ..kernels.threads import run_tasks
from ..solvers.checks import check_fits
from .gibbs import gibbs
from .inputs import Inputs
from .mass import total_attenuation
from .moves import per_chain
from .options import Numbers
from .streams import starting_bits


class Particles:
    """The particles of every item.

    Attributes
    ----------
    swap : bool
        Whether the levels are unevenly spaced, so that a step from one to the next is not always the same particle.
    counts : Tensor, ``(items, 1)`` particles or, with `swap`, ``(items, levels - 1)`` pixels at each level
    """

    def __init__(self, inputs: Inputs, support: Tensor, given: int | Numbers | None) -> None:
        self.inputs, self.levels, self.support = inputs, inputs.levels, support
        steps = self.levels.diff()
        self.swap = bool(steps.max() - steps.min() > 1e-5 * steps.max())
        self.capacity = per_chain(support.sum(1), inputs.items) * (1 if self.swap else len(steps))
        self.counts = self._estimate() if given is None else self._check(given)

    def _estimate(self) -> Tensor:
        inputs, levels = self.inputs, self.levels
        if not self.swap:
            total = total_attenuation(inputs, self.support, float(levels[0])) / levels.diff().mean()
            return total.round().clamp(min=0).minimum(self.capacity).long()[:, None]
        # The sum of the image does not say how it is shared among uneven levels. That takes a reconstruction.
        shape = -1, *inputs.A.data_shape
        weights, support = inputs.weights.view(shape), inputs.lattice.unframe(self.support)
        labels = gibbs(
            inputs.A, inputs.data.view(shape), levels=levels, ray_weights=weights, support=support, chains=1
        ).labels
        return torch.stack([(labels[0] == label).flatten(1).sum(1) for label in range(1, len(levels))], 1)

    def _check(self, given: int | Numbers) -> Tensor:
        try:
            inputs, counts = self.inputs, as_tensor(given, self.levels).detach()
        except (TypeError, ValueError):
            raise ValueError(f"particles must be whole numbers, but it is {given!r}.") from None
        kinds = (len(self.levels) - 1,) if self.swap else ()
        if kinds and counts.shape[-1:] != kinds:
            raise ValueError(f"for uneven levels, particles must list the pixels at each of the upper {kinds[0]}.")
        shape = *inputs.batch, *kinds
        counts = check_fits("particles", counts, shape).expand(shape).reshape(inputs.items, -1)
        if not ((counts == counts.round()).all() and (counts >= 0).all() and (counts.sum(1) <= self.capacity).all()):
            most = int(self.capacity.min())
            raise ValueError(f"particles must be whole numbers from 0 to the {most} that fit, but it is {given!r}.")
        return counts.long()

    def immobile(self) -> Tensor:
        """Return which items are empty or full, so that no particle can move."""
        return (self.counts.sum(1) == 0) | (self.counts.amax(1) == self.capacity)

    def place(self, keys: Tensor, x0: Tensor | None) -> Tensor:
        """Return the first framed labels of every chain and item: at random, or else where `x0` is highest."""
        inputs, items = self.inputs, self.inputs.items
        guides = None if x0 is None else inputs.image("x0", x0, len(keys))
        if guides is not None:
            guides = guides.expand(len(keys), *inputs.batch, *inputs.lattice.shape)
        images: dict[int, Tensor] = {}
        # A pixel has a place for a particle between each two levels, or with swaps a single place for its label.
        heights = self.levels[:1] if self.swap else (self.levels[1:] + self.levels[:-1]) / 2
        counts = self.counts.tolist()

        def fill(task: int) -> None:
            chain, index = divmod(task, items)
            support = self.support[index % len(self.support)]
            ranks = starting_bits(keys[chain], int(support.count_nonzero()) * len(heights))
            if guides is not None:
                guide = inputs.lattice.frame(guides[chain][np.unravel_index(index, inputs.batch)])[0, support]
                order = ranks.argsort()
                order = order[(heights - guide[:, None]).flatten()[order].argsort(stable=True)]
                ranks[order] = torch.arange(len(order), device=order.device)
            filled = [_lowest(ranks, sum(counts[index][label:])) for label in range(len(counts[index]))]
            layers = [layer for places in filled for layer in places.view(-1, len(heights)).unbind(1)]
            images[task] = torch.zeros_like(support, dtype=torch.uint8).masked_scatter_(
                support, reduce(torch.add, layers)
            )

        run_tasks(fill, len(keys) * items)
        return torch.stack([images[task] for task in range(len(images))])


def _lowest(values: Tensor, count: int) -> Tensor:
    """Mark the `count` lowest of distinct values with a byte of 1."""
    if not count:
        return torch.zeros_like(values, dtype=torch.uint8)
    # NumPy selects many times as fast as torch does on the CPU.
    limit = np.partition(values.numpy(), count - 1)[count - 1] if values.is_cpu else values.kthvalue(count).values
    return (values <= limit).view(torch.uint8)
