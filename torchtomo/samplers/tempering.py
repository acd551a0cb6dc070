"""Parallel tempering: replicas of a chain at rising temperatures, which offer to swap their images."""

import torch
from torch import Tensor

from ..kernels.samplers.state import FITTED, RUNNING, State
from .options import Numbers, numbers


def check_ladder(tempering: Numbers | None) -> Tensor:
    """Return the factors on the temperature of a chain's replicas."""
    ladder = numbers("tempering", 1 if tempering is None else tempering, positive=True)
    if ladder[0] != 1 or (ladder.diff() <= 0).any():
        raise ValueError(f"tempering must be ascending factors that begin with 1, not {ladder.tolist()}.")
    return ladder


def exchange(state: State, replicas: int, turn: int, energies: Tensor, temperatures: Tensor, u: Tensor) -> None:
    """Offer a swap to every other pair of adjacent replicas: the even pairs in an even `turn`, and else the odd ones.

    The last three arguments have a value for each row of the state. A pair uses its colder replica's uniform number.
    """
    rungs = torch.arange(len(state.key), device=state.key.device).view(replicas, -1)
    cold, hot = rungs[:-1][turn % 2 :: 2].flatten(), rungs[1:][turn % 2 :: 2].flatten()
    gain = (1 / temperatures[cold] - 1 / temperatures[hot]) * (energies[cold] - energies[hot])
    swap = (u[cold] < gain.exp()) & (state.stop[cold] == RUNNING)
    cold, hot = cold[swap], hot[swap]
    for field in state.image, state.residual, state.error:
        field[cold], field[hot] = field[hot], field[cold]


def stop_with_fitted(state: State, replicas: int) -> None:
    """Stop all replicas of each chain in which one fits the data, and give that one's image to the coldest."""
    stops = state.stop.view(replicas, -1)
    done = (stops == FITTED).any(0).nonzero()[:, 0]
    fitted = (stops[:, done] == FITTED).byte().argmax(0) * stops.shape[1] + done
    for field in state.image, state.residual, state.error:
        field[done] = field[fitted]
    stops[:, done] = FITTED
