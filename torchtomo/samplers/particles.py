"""How many particles an image holds, and where they start."""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor
from ..kernels.samplers.moves.reference import per_chain
from ..kernels.threads import run_tasks
from ..solvers.checks import check_fits
from .gibbs import gibbs
from .inputs import Inputs
from .mass import total_attenuation
from .options import Numbers
from .streams import started_together, starting_bits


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
        data = inputs.data.view(shape)
        labels = gibbs(
            inputs.A, data, levels=levels, ray_weights=weights, support=support, chains=1, backend="numba"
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
        # A pixel has a place for a particle between each two levels, or with swaps a single place for its label.
        heights = self.levels[:1] if self.swap else (self.levels[1:] + self.levels[:-1]) / 2
        system = inputs.system(self.support)
        places, is_ragged = (
            system.candidates.shape[1] * len(heights),
            bool(system.counts.min() < system.candidates.shape[1]),
        )
        reaching = self.counts.flip(1).cumsum(1).flip(1)  # the places that are filled to each label or above
        images = self.support.new_zeros((len(keys) * items, inputs.lattice.size), dtype=torch.uint8)
        piece = started_together(keys.device, places)

        def fill(task: int) -> None:
            rows = torch.arange(task * piece, min((task + 1) * piece, len(images)), device=keys.device)
            pixels = system.candidates.index_select(0, rows % len(system.candidates)).long()
            ranks = starting_bits(keys[rows // items], places)
            if guides is not None:
                chosen = guides[
                    rows // items, *(torch.unravel_index(rows % items, inputs.batch) if inputs.batch else ())
                ]
                shortfalls = (heights - inputs.lattice.frame(chosen).gather(1, pixels)[..., None]).flatten(1)
                order = ranks.argsort()
                order = order.gather(1, shortfalls.gather(1, order).argsort(stable=True))
                ranks.scatter_(1, order, torch.arange(places, device=keys.device).expand_as(order))
            if is_ragged:  # a shorter list of pixels is filled up with zeros, whose places come last
                ranks.view(*pixels.shape, -1).masked_fill_(pixels[..., None] == 0, torch.iinfo(ranks.dtype).max)
            filled = _lowest(ranks, reaching[rows % items])
            layers = [layer for marks in filled for layer in marks.view(*pixels.shape, -1).unbind(2)]
            images[task * piece : (task + 1) * piece].scatter_(1, pixels, reduce(torch.add, layers))

        # Other threads would not share this one's stream on a GPU.
        run_tasks(fill, math.ceil(len(images) / piece), most_threads=None if keys.is_cpu else 1)
        return images


def _lowest(values: Tensor, counts: Tensor) -> list[Tensor]:
    """For each column of `counts`, mark so many of the lowest of each row's distinct values with a byte of 1."""
    last = (counts - 1).clamp(min=0)
    if values.is_cpu:  # NumPy selects many times as fast as torch sorts
        rows = zip(values.numpy(), last.numpy(), strict=True)
        limits = torch.from_numpy(np.array([[np.partition(row, k)[k] for k in places] for row, places in rows]))
    else:
        limits = values.sort().values.gather(1, last)
    marks = ((values <= limit[:, None]).view(torch.uint8) for limit in limits.unbind(1))
    return [mark.mul_(count[:, None] > 0) for mark, count in zip(marks, counts.unbind(1), strict=True)]
