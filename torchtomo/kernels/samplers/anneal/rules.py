"""What the three forms of the step share."""

from typing import NamedTuple

from ..state import Array, Neighbours

# A chain's memory: the factor on its temperature, its cost relative to the start of the current window, the sum and
# the sum of squares of that over the window, and the variance in the window before.
COOLED, COST, SUM, SQUARES, VARIANCE = range(5)


class Rules(NamedTuple):
    """The parameters of a step.

    To tell when a chain is frozen, its tallies from the second on are a ring buffer of the times at which its cost last
    changed. The first tally is the position of the oldest of these.
    """

    temperatures: Array
    pace: float  # 1 / budget
    squared: bool
    prototype: Array  # (items, pixels), with no pixels if there is none
    gamma: float
    smoothness: float
    neighbours: Neighbours
    cooling: float
    variance_window: int
    rejection_window: int
    tie: float  # a change of cost this small is rounding
