"""What a step is made of, as tensor operations on all chains at once.

Pixel 0 lies in the frame and has no rays, so it stands for "no pixel". A random number is a function of a
chain's key and a counter, so no thread, batch or pause can change what a chain draws.
"""

import torch
from torch import Tensor

from ..state import AT_FLOOR, GOLDEN, MIX_1, MIX_2, Neighbours, State, System
from .voxels import compute_columns


def signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


def _shifted(z: Tensor, count: int) -> Tensor:
    # Torch has no unsigned shift.
    return (z >> count) & (2 ** (64 - count) - 1)


def bits(key: Tensor, counter: Tensor | int) -> Tensor:
    """Return number `counter` of each stream of 64 random bits (SplitMix64)."""
    z = key + (signed(counter * GOLDEN) if isinstance(counter, int) else counter * signed(GOLDEN))
    z = (z ^ _shifted(z, 30)) * signed(MIX_1)
    z = (z ^ _shifted(z, 27)) * signed(MIX_2)
    return z ^ _shifted(z, 31)


def high(z: Tensor) -> Tensor:
    """Return the upper half of `z` as a uniform number in (0, 1)."""
    return low(z >> 32)


def low(z: Tensor) -> Tensor:
    """Return the lower half of `z` as a uniform number in (0, 1)."""
    return ((z & 0xFFFFFFFF).double() + 0.5) * 2.0**-32


def entries(system: System, pixel: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rays and float64 values of these pixels' columns, filled up with zeros to ``(n, longest)``."""
    return columns_of(system, pixel)[:2]


def columns_of(system: System, pixel: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `entries`, and how many of them each column has."""
    if system.geometry is None:
        rays, values, first, end = system.rays, system.coefficients, system.starts[pixel], system.starts[pixel + 1]
    else:
        starts, sizes = (
            torch.arange(len(pixel) + 1, device="cpu") * system.longest,
            torch.empty(len(pixel), dtype=torch.int64, device="cpu"),
        )
        rays, values = (array.new_zeros(len(pixel) * system.longest) for array in (system.rays, system.coefficients))
        compute_columns(system.geometry, *(part.contiguous().numpy() for part in (pixel, starts, rays, values, sizes)))
        first, end = starts[:-1], starts[:-1] + sizes
    entry = first[:, None] + torch.arange(system.longest, device=pixel.device)
    real = entry < end[:, None]
    entry = entry * real
    return rays[entry].long(), values[entry].double() * real, end - first


def labels_around(labels: Tensor, pixel: Tensor, offsets: Tensor) -> Tensor:
    """Return the labels of the neighbours of ``pixel[n, ...]`` in image ``n``, as ``(n, ..., neighbours)``."""
    around = pixel[..., None] + offsets
    return labels.gather(1, around.flatten(1).clamp(0, labels.shape[1] - 1)).view_as(around)


def alike(around: Tensor, label: Tensor, neighbours: Neighbours) -> Tensor:
    """Return the sum of the bonds to the neighbours that have `label`."""
    return ((around == label[..., None]) * neighbours.bonds).sum(-1)


def take(array: Tensor, index: Tensor) -> Tensor:
    """Return ``array[n, index[n, ...]]`` for each chain ``n``, from an array with a row per chain or per item."""
    chain = torch.arange(len(index), device=index.device).view(-1, *[1] * (index.ndim - 1))
    return array[chain % len(array), index]


def per_chain(values: Tensor, chains: int) -> Tensor:
    """Repeat what is given per item for all `chains` rows of the state."""
    return values.repeat(chains // len(values), *[1] * (values.ndim - 1))


def pick(system: System, u: Tensor) -> Tensor:
    """Return a candidate of chain ``n`` for each uniform number ``u[n, ...]``."""
    counts = per_chain(system.counts, len(u)).view(-1, *[1] * (u.ndim - 1))
    return take(system.candidates, (u * counts).long()).long()


def pixel_at(system: System, z: Tensor, y: Tensor, x: Tensor) -> Tensor:
    """Return the pixel in slice `z`, row `y` and column `x`, or 0 if that is outside the image."""
    inside = (z >= 0) & (z < system.slices) & (y >= 0) & (y < system.rows) & (x >= 0) & (x < system.cols)
    return (system.origin + (z * (system.rows + 2) + y) * (system.cols + 2) + x) * inside


def first_suitable(pixels: Tensor, suitable: Tensor) -> Tensor:
    """Return the first suitable pixel of each row, or 0."""
    return take(pixels * suitable, suitable.to(torch.uint8).argmax(1))


def scheduled(table: Tensor, progress: Tensor) -> Tensor:
    """Return the entries of a schedule at these fractions of the budget."""
    return table[(progress * len(table)).long().clamp(max=len(table) - 1)]


def accepts(rise: Tensor, temperature: Tensor | float, u: Tensor) -> Tensor:
    """Apply the Metropolis rule to uniform numbers."""
    return (rise <= 0) | (u < torch.exp(-rise / temperature))


class PixelMove:
    """A change of one pixel in each chain. `old` and every `new` are labels, or grey values if there are no levels."""

    def __init__(self, system: System, state: State, pixel: Tensor) -> None:
        self.system, self.state, self.pixel = system, state, pixel
        self.old, self.column = _held(system, state, pixel), entries(system, pixel)
        self.norm = take(system.norms, pixel)
        self.correlation = (self.column[1] * state.residual.gather(1, self.column[0])).sum(1)

    def rise(self, new: Tensor) -> Tensor:
        """Return how much the sum of squared residuals would rise. `new` is ``(..., chains)``."""
        change = _change(self.system, self.old, new)
        return change * (change * self.norm - 2 * self.correlation)

    def finish(self, new: Tensor, evaluated: Tensor, accepted: Tensor) -> None:
        """Count a step of the chains that `evaluated` the move, and make it in those that `accepted` it."""
        self.make(new, accepted)
        count_step(self.state, self.rise(new), evaluated, accepted)

    def make(self, new: Tensor, chosen: Tensor) -> None:
        """Change the images and the residuals of the `chosen` chains, and count nothing."""
        _write(self.state, self.pixel[:, None], new[:, None], chosen)
        _shift(self.system, self.state.residual, self.column, _change(self.system, self.old, new) * chosen)


class PairMove:
    """New contents for two pixels in each chain, both ``(chains, 2)``, for ray weights of 0 or 1.

    `rise` is how much the sum of ``|residual| ** power`` would rise.
    """

    def __init__(self, system: System, state: State, pixels: Tensor, new: Tensor, power: float) -> None:
        self.system, self.state, self.pixels, self.new = system, state, pixels, new
        self.changes = _change(system, _held(system, state, pixels), new)
        self.columns = entries(system, pixels[:, 0]), entries(system, pixels[:, 1])
        (rays_a, values_a), (rays_b, values_b) = self.columns
        saved = state.residual.gather(1, rays_a)
        # The two pixels may share rays, so the first change is made, and then taken back exactly.
        _shift(system, state.residual, self.columns[0], self.changes[:, 0])
        before = torch.cat([saved, state.residual.gather(1, rays_b)], 1)
        state.residual.scatter_(1, rays_a, saved)
        steps = torch.cat([self.changes[:, :1] * values_a, self.changes[:, 1:] * values_b], 1)
        after = before - steps * take(system.weights, torch.cat([rays_a, rays_b], 1))
        self.rise = (after.abs() ** power - before.abs() ** power).sum(1)

    def finish(self, evaluated: Tensor, accepted: Tensor) -> None:
        """Count a step of the chains that `evaluated` the move, and make it in those that `accepted` it."""
        _write(self.state, self.pixels, self.new, accepted)
        for column, change in zip(self.columns, self.changes.unbind(1), strict=True):
            _shift(self.system, self.state.residual, column, change * accepted)
        count_step(self.state, self.rise, evaluated, accepted)


def _held(system: System, state: State, pixels: Tensor) -> Tensor:
    held = take(state.image, pixels)
    return held.long() * (pixels > 0) if len(system.levels) else held  # the frame's label may have no level


def _change(system: System, old: Tensor, new: Tensor) -> Tensor:
    return system.levels[new] - system.levels[old] if len(system.levels) else new - old


def _write(state: State, pixels: Tensor, new: Tensor, accepted: Tensor) -> None:
    held = state.image.gather(1, pixels)
    state.image.scatter_(1, pixels, torch.where(accepted[:, None] & (pixels > 0), new.to(held.dtype), held))


def _shift(system: System, residual: Tensor, column: tuple[Tensor, Tensor], change: Tensor) -> None:
    """Bring the residuals up to date after each chain added `change` to the pixel with this column."""
    rays, values = column
    residual.scatter_add_(1, rays, -change[:, None] * values * take(system.weights, rays))


def count_step(state: State, rise: Tensor, evaluated: Tensor, accepted: Tensor) -> None:
    """Advance the clocks of the chains that `evaluated` a move, and the errors of those that `accepted` it."""
    state.error.add_(rise * accepted)
    state.clock.add_(evaluated)
    state.evaluations.add_(evaluated)
    state.accepted.add_(accepted)
    state.stop.masked_fill_(accepted & (state.error <= state.floor), AT_FLOOR)
