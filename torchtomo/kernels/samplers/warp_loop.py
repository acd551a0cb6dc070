"""The one Triton kernel that runs every sampler, with a warp for each chain.

A chain is sequential, and each of its steps waits for memory several times. But most proposals are rejected, and
random numbers depend only on a step's number. So in a round the warp looks at its next few proposals together, all
against the present image. Those before the first that could change it are rejected steps, and that one is settled.
Those after it are looked at again. The chain is thus the sequential one, however far it looks ahead.

A method adds two functions:

``propose(system, chain, rules, clock, error, until, tiles) -> (span, wanted, proposals)``
    Look ahead, and store nothing. Only the first `span` proposals count, and `wanted` marks those that need settling.
``settle(system, chain, rules, clock, error, proposals, first, found, tiles)``
    Pass over the `first` proposals and, if one was `found`, decide the next. Return the steps, the evaluations and the
    screened proposals that this took, whether a move was made, the rise of the error, and the reason to stop if any.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .moves.gpu import RUNNING, WARP, Chain, Tiles, first_of, shift
from .records import Table, arguments, row, width
from .state import AT_FLOOR, State, System

_AT_FLOOR = tl.constexpr(AT_FLOOR)
_MOST_UNROLLED = 8  # loads of a column in flight for each thread; each holds four registers
_AT_ONCE = 3072  # chains that an H100 runs together: at 80 registers, 24 warps on each of its 132 multiprocessors
_ROUND = 4  # attempts of a CPU's quota that a round counts for, since a display's driver ends a launch of seconds
# Products are not fused with sums, so that a residual or a variance is rounded as the definition rounds it.
_OPTIONS = {"num_warps": 1, "num_stages": 1, "enable_fp_fusion": False}


class _Limits(NamedTuple):
    until: int
    rounds: int


class _Pixels(NamedTuple):
    first: int
    last: int
    chosen: Tensor  # the row of the images for each residual


@triton.jit
def advance_chains(
    system: System,
    state: State,
    rules: tl.tuple,
    limits: _Limits,
    saved: tl.tensor,
    tiles: Tiles,
    PROPOSE: tl.constexpr,
    SETTLE: tl.constexpr,
) -> None:
    n = tl.program_id(0)
    chain = Chain(
        n,
        tl.load(state.key.data + n).to(tl.uint64, bitcast=True),
        row(state.image, n),
        row(state.residual, n),
        row(state.tallies, n),
        width(state.tallies),
        row(state.memory, n),
        row(system.weights, n),
        row(system.norms, n),
        row(system.candidates, n),
        tl.load(row(system.counts, n)).to(tl.int32),
        saved + n.to(tl.int64) * tl.load(system.longest),
    )
    clock, error, stop = tl.load(state.clock.data + n), tl.load(state.error.data + n), tl.load(state.stop.data + n)
    until, rounds, stop = tl.load(limits.until), tl.load(limits.rounds).to(tl.int32), stop.to(tl.int32)
    evaluations, screened, accepted = tl.full([], 0, tl.int32), tl.full([], 0, tl.int32), tl.full([], 0, tl.int32)
    while (clock < until) & (stop == RUNNING) & (rounds > 0):
        span, wanted, proposals = PROPOSE(system, chain, rules, clock, error, until, tiles)
        first = tl.minimum(first_of(wanted), span).to(tl.int32)
        steps, evaluated, passed_over, made, rise, reason = SETTLE(
            system, chain, rules, clock, error, proposals, first, first < span, tiles
        )
        clock += steps
        evaluations += evaluated
        screened += passed_over
        stop += reason
        if made:
            error += rise
            accepted += 1
            stop = tl.where(error <= tl.load(state.floor.data + n), _AT_FLOOR, stop)
        rounds -= 1
    all_evaluations = tl.load(state.evaluations.data + n) + evaluations
    all_screened, all_accepted = (
        tl.load(state.screened.data + n) + screened,
        tl.load(state.accepted.data + n) + accepted,
    )
    tl.debug_barrier()
    tl.store(state.clock.data + n, clock)
    tl.store(state.error.data + n, error)
    tl.store(state.stop.data + n, stop.to(tl.int64))
    tl.store(state.evaluations.data + n, all_evaluations)
    tl.store(state.screened.data + n, all_screened)
    tl.store(state.accepted.data + n, all_accepted)


def launch(
    propose: Any, settle: Any, tiles: Tiles, system: System, state: State, rules: tl.tuple, until: int, quota: int
) -> None:
    """Take the running chains towards `until`, for about as long as a CPU core would take over `quota` attempts."""
    chains = len(state.key)
    unrolled = min(_MOST_UNROLLED, triton.next_power_of_2(triton.cdiv(system.longest * tiles.ahead, WARP.value)))
    records = arguments([system, state, rules, _Limits(until, _rounds(quota, chains))], state.key.device)
    constants = Tiles(*map(tl.constexpr, tiles._replace(unrolled=unrolled)))
    saved = state.error.new_empty(chains, system.longest)
    advance_chains[chains,](*records, saved, constants, propose, settle, **_OPTIONS)


def _rounds(quota: int, chains: int) -> int:
    return max(1, quota // (_ROUND * triton.cdiv(chains, _AT_ONCE)))


@triton.jit
def subtract_projections(system: System, pixels: _Pixels, images: Table, residuals: Table) -> None:
    n = tl.program_id(0)
    chain = tl.load(pixels.chosen.data + n).to(tl.int32)
    image, weights, residual = row(images, chain), row(system.weights, chain), row(residuals, n)
    for pixel in range(tl.load(pixels.first), tl.load(pixels.last)):
        value = tl.load(image + pixel)
        if not system.levels.is_empty:
            value = tl.load(system.levels.data + value.to(tl.int32))
        if value != 0:
            shift(system, weights, residual, pixel, value)


def subtract_projection(system: System, residuals: Tensor, images: Tensor, chosen: Tensor, quota: int) -> Tensor:
    """Return `residuals` less the weighted projections of the `chosen` rows of `images`. It may be overwritten.

    There must be a level for every byte, or none. Pixels are taken in order, so the sums are the CPU's to the last bit.
    """
    if not len(chosen):
        return residuals
    residuals, size, piece = residuals.contiguous(), images.shape[1], _rounds(quota, len(chosen))
    for first in range(0, size, piece):
        pixels = _Pixels(first, min(first + piece, size), chosen)
        subtract_projections[len(chosen),](*arguments([system, pixels, images, residuals], images.device), **_OPTIONS)
    return residuals
