"""What the three forms of the step share."""

from typing import NamedTuple

from ..state import Array

TRIES = 4  # pairs of rays drawn for a pixel before a uniform draw takes their place
DRAWS = 2 + 4 * TRIES  # random numbers set aside for a step


class Rules(NamedTuple):
    """What holds on one level of the multigrid with one kind of sampling."""

    negotiate: bool
    sequential: bool
    lowest: float
    highest: float
    amplitudes: Array
    temperatures: Array
    scales: Array  # (items, 2) each item's factors on the amplitudes and on the temperatures
    began: int  # the time at which the schedules begin
    pace: float  # 1 / the number of steps that the schedules last
    rays: Array  # (views, rays of a view) the number of each ray; this and the next two serve sequential sampling
    places: Array  # (rays, 2) the reverse: each ray's view, and its place in that
    lines: Array  # in a plane (rays, 3), for a * col + b * row = c; in a volume (rays, 6), a point and a direction
    block: int  # the side of the blocks that change as one
    sizes: Array  # (pixels,) of the blocks, in pixels, or empty if all are equal
    movable: Array  # (items, pixels)
