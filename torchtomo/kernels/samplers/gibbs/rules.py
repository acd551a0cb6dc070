"""What the three forms of the step share."""

from typing import NamedTuple

from ..state import Array, Neighbours


class Swaps(NamedTuple):
    """The attempts at moves of several pixels that follow each sweep. `torchtomo.kernels.samplers.swaps` makes them."""

    switches: int
    shifts: int
    directions: Array  # (rays, 3) the step along each ray in slices, rows and columns, of which the largest is ±1
    movable: Array  # (items, pixels)


class Rules(NamedTuple):
    """What holds during one sweep."""

    sweep: int
    began: int  # the time at which the present part of the sweep began: the visits to the pixels, or the swaps
    noise: float
    smoothness: float
    temperature: float
    neighbours: Neighbours
    label_energies: Array  # (items, pixels, levels), with no pixels if there are none
    betas: Array  # (chains,) a factor on every energy: 1, but less for the hot replicas of parallel tempering
    interior: float  # the chance of a visit to a pixel whose neighbours all share its label
    swaps: Swaps
