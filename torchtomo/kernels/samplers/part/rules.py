"""What the three forms of the step share."""

from typing import NamedTuple

from ..state import Array

# A chain's tallies: the number of its attempts, the number since its last evaluation, and a particle that was drawn on
# a boundary and waits for a destination to be found.
ATTEMPTS, IDLE, HELD = range(3)
TRIES = 64  # draws in one attempt to find a pixel on a boundary
DRAWS = 1 + TRIES  # random numbers set aside for an attempt


class Rules(NamedTuple):
    """The parameters of a step. The clock counts evaluations: attempts that find a move and pass the neighbour test."""

    top: int  # the highest label
    swap: bool  # the two pixels trade labels; otherwise one hands a single particle to the other
    p1: float
    p2: float
    temperatures: Array  # empty for the rule with p2
    pace: float  # 1 / budget
    power: float
    offsets: Array  # of the neighbours that count
    boundary: bool
    guided: bool  # a move must promise to help on one random ray of each of its pixels
    patience: int  # attempts without an evaluation after which a chain is stuck
    tie: float  # a change of the error this small is rounding
    slack: float  # and so is this much of a residual times its weight
