"""Moves for `gibbs` that leave some of the projections as they are. Each swaps two labels among a few pixels.

A switching component is a parallelogram with its sides along rays and alternating labels at its corners. Swapping
them keeps the sums along both directions. A chord is a run of one label. Shifting it along itself moves the boundary
at both its ends by a pixel, and keeps the sum in that direction. Either is proposed exactly as often as its reverse.
"""

import torch
from torch import Tensor

from ..gibbs.rules import Rules
from ..moves.reference import (
    PixelMove,
    accepts,
    alike,
    bits,
    count_step,
    entries,
    high,
    labels_around,
    low,
    pick,
    pixel_at,
    take,
)
from ..state import State, System
from .rules import DRAWS, FIRST_DRAW


def step(system: System, state: State, rules: Rules, active: Tensor) -> None:
    """Look for a switching component or a chord, and swap its labels by the Metropolis rule."""
    swaps, attempt = rules.swaps, state.clock - rules.began
    counter = FIRST_DRAW + DRAWS * (rules.sweep * (swaps.switches + swaps.shifts) + attempt)
    z = bits(state.key[:, None], counter[:, None] + torch.arange(DRAWS, device=active.device))
    pixel = pick(system, high(z[:, 0]))
    pixels, found = _chord(system, state, rules, pixel, z)
    if swaps.switches:
        corners, alternate = _switching_component(system, state, rules, pixel, z)
        is_switch = attempt < swaps.switches
        pixels = corners.where(is_switch[:, None], torch.nn.functional.pad(pixels, (0, 2)))
        found = alternate.where(is_switch, found)
    found &= active
    pixels = pixels * found[:, None]
    both = take(state.image, pixels[:, :2]).long().sum(1) * found

    # The swap is made one pixel at a time, since they share rays and bonds. Made again, it is undone.
    misfit, penalty = _swap(system, state, rules, pixels, both)
    energy = misfit / (2 * rules.noise**2) + penalty
    accepted = found & accepts(energy, rules.temperature / rules.betas, low(z[:, 0]))
    _swap(system, state, rules, pixels * ~accepted[:, None], both)
    count_step(state, misfit, found, accepted)
    state.clock.add_(active & ~found)


def _swap(system: System, state: State, rules: Rules, pixels: Tensor, both: Tensor) -> tuple[Tensor, Tensor]:
    """Give each pixel the other of two labels with the sum `both`. Return the rise of the error and the penalties."""
    misfit, penalty = torch.zeros_like(state.error), torch.zeros_like(state.error)
    for pixel in pixels.unbind(1):
        move = PixelMove(system, state, pixel)
        new, around = (both - move.old) * (pixel > 0), labels_around(state.image, pixel, rules.neighbours.offsets)
        misfit += move.rise(new)
        penalty += rules.smoothness * (alike(around, move.old, rules.neighbours) - alike(around, new, rules.neighbours))
        if rules.label_energies.shape[1]:
            prior = take(rules.label_energies, pixel)
            penalty += take(prior, new) - take(prior, move.old)
        move.make(new, pixel > 0)
    return misfit, penalty


def _switching_component(system: System, state: State, rules: Rules, pixel: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the corners of a parallelogram along two rays of each pixel, and whether their labels alternate."""
    rays, values = entries(system, pixel)
    size = (values != 0).sum(1, keepdim=True)
    drawn = rays.gather(1, (torch.stack([high(z[:, 1]), low(z[:, 1])], 1) * size).long())
    # Each doubling of a side's length is as likely as the last.
    signed = 2 * torch.stack([high(z[:, 2]), low(z[:, 2])], 1) - 1
    lengths = (max(system.slices, system.rows, system.cols) ** signed.abs()).floor().copysign(signed)
    u, v = (lengths[..., None] * rules.swaps.directions[drawn] + 0.5).floor().long().unbind(1)
    corners = _moved(system, pixel[:, None], torch.stack([torch.zeros_like(u), u, u + v, v], 1))
    (p, q, r, s), (at_p, at_q, at_r, at_s) = corners.unbind(1), take(state.image, corners).unbind(1)
    alternate = (p != r) & (q != s) & (at_p == at_r) & (at_q == at_s) & (at_p != at_q)
    return corners, alternate & take(rules.swaps.movable, corners).all(1) & (size[:, 0] > 0)


def _moved(system: System, pixel: Tensor, steps: Tensor) -> Tensor:
    """Return the pixels so many slices, rows and columns further, or 0 outside the image."""
    width, height = system.cols + 2, system.rows + 2
    line, col = (pixel - system.origin) // width, (pixel - system.origin) % width
    z, y, x = steps[..., 0] + line // height, steps[..., 1] + line % height, steps[..., 2] + col
    return pixel_at(system, z, y, x)


def _chord(system: System, state: State, rules: Rules, pixel: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pixel with the one just beyond the run of its label in a random direction, and whether it can shift.

    It needs another label before it and twice after it, or the shift could not be undone in the same way.
    """
    offsets = rules.neighbours.offsets
    steps = torch.arange(-1, max(system.slices, system.rows, system.cols) + 2, device=pixel.device)
    line = pixel[:, None] + offsets[(high(z[:, 1]) * len(offsets)).long(), None] * steps
    line = line.clamp(0, state.image.shape[1] - 1)
    labels = take(state.image, line)
    around, beyond = labels[:, 0], 1 + (labels[:, 1:-1] != labels[:, 1:2]).byte().argmax(1)
    pixels = torch.stack([pixel, take(line, beyond)], 1)
    found = (around != labels[:, 1]) & (take(labels, beyond) == around) & (take(labels, beyond + 1) == around)
    return pixels, found & take(rules.swaps.movable, pixels).all(1)
