"""What every form of every sampler works on: the system, and the chains' state.

Images are flat, with a frame one pixel wide around every side, so that no neighbour look-up needs a test for the
edge. An item is one image or volume of the batch, and chain ``n`` works on item ``n % items``. An array with a row
per item may have a single row for all of them.
"""

from typing import Any, NamedTuple

Array = Any  # a tensor, or a NumPy view of it inside a Numba kernel
RUNNING, AT_FLOOR, FITTED, FROZEN, STUCK = range(5)
GOLDEN, MIX_1, MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB  # of SplitMix64


class System(NamedTuple):
    """The matrix by columns, and the pixels that may change. Shared by all chains."""

    starts: Array  # (pixels + 1,) where each pixel's column begins in `rays` and `coefficients`
    rays: Array
    coefficients: Array  # not `values`, which Triton keeps for itself in a tuple
    longest: int  # the most entries in a column
    geometry: Any  # None for a stored matrix; else columns are computed from it, two at most, into those two arrays
    weights: Array  # (items, rays)
    weighted: bool  # whether any weight differs from 1; if none does they are not read, which spares the cache
    norms: Array  # (items, pixels) the weighted sum of squares of each column
    candidates: Array  # (items, most) the pixels that may change; a shorter list is filled up with zeros
    counts: Array  # (items,) how many candidates there are
    levels: Array  # the attenuation of each label; empty for grey values
    slices: int  # of the image without its frame; 1 unless it is a volume
    rows: int
    cols: int
    origin: int  # where its first pixel lies in the framed image


class State(NamedTuple):
    """All that distinguishes one chain from another, with a row for each."""

    image: Array  # uint8 labels or float64 grey values
    residual: Array  # weights * (b - A x), float64
    error: Array  # the sum of weights * |b - A x| ** power
    floor: Array  # a chain whose error falls this low pauses, to have it recomputed
    key: Array  # of the random stream
    clock: Array  # steps taken
    evaluations: Array
    screened: Array  # proposals that were rejected without an evaluation
    accepted: Array
    stop: Array  # RUNNING, or the reason why the chain has stopped
    tallies: Array  # int64, for the sampler's own use
    memory: Array  # float64, for the sampler's own use


class Neighbours(NamedTuple):
    """The 8 neighbours of a pixel or the 26 of a voxel, nearest first: 4 + 4, or 6 + 12 + 8 at equal distances."""

    offsets: Array
    bonds: Array  # the weight of each in the Potts energy; zero for those that the neighbourhood leaves out
