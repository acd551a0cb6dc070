"""The normal equations of a fit, and the choice of the features that deserve a place in them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

_DAMPING = 2e-6  # of the diagonal, whose sums are in float32


class Solution(NamedTuple):
    step: np.ndarray
    covariance: np.ndarray


def solve(normal: np.ndarray, right: np.ndarray) -> Solution:
    """Return the step that solves the equations, and its covariance."""
    scales, damping = normal.diagonal() ** -0.5, _DAMPING
    while True:
        try:
            inverse = linalg.cho_solve(
                linalg.cho_factor(normal * np.outer(scales, scales) + damping * np.eye(len(right))), np.diag(scales)
            )
        except linalg.LinAlgError:
            damping *= 10
        else:
            return Solution(scales * (inverse @ right), scales[:, None] * inverse)


def likeliest_variances(
    normal: np.ndarray,
    right: np.ndarray,
    values: np.ndarray,
    groups: np.ndarray,
    variances: np.ndarray,
    least: np.ndarray,
) -> np.ndarray:
    """Return the variance of each group of parameters under which the data are likeliest, by MacKay's iteration.

    The equations lack the prior of the parameters that have a group, which is a number from 0; others have -1. Such a
    parameter is now at its `values`, and expected at zero.
    """
    own = np.flatnonzero(groups >= 0)
    for _ in range(4):
        stiffness = np.zeros(len(right))
        stiffness[own] = 1 / variances[groups[own]]
        step, covariance = solve(normal + np.diag(stiffness), right - stiffness * values)
        determined = np.bincount(groups[own], (1 - stiffness * covariance.diagonal())[own], len(least))
        squares = np.bincount(groups[own], np.square(values + step)[own], len(least))
        # A whole parameter is asked of each group, so that one that the views barely tell stays near zero.
        variances = (squares / determined.clip(1)).clip(least, 9)
    return variances


def select(
    normal: np.ndarray,
    right: np.ndarray,
    known: int,
    needed: np.ndarray,
    allows: Callable[[int, float, list[int]], bool],
) -> list[int]:
    """Add candidates one by one, each time the one that is most standard deviations from zero for those `needed`.

    They are the parameters after the first `known`. `allows` is asked with a candidate, its value and those chosen.
    """
    step, covariance = solve(normal[:known, :known], right[:known])
    cross = normal[known:, :known]
    normal, right = normal[known:, known:] - cross @ covariance @ cross.T, right[known:] - cross @ step
    chosen: list[int] = []
    is_open = np.ones(len(right), bool)
    while is_open.any():
        scores = np.where(is_open, abs(right) / np.sqrt(normal.diagonal().clip(1e-9)) / needed, 0)
        best = int(scores.argmax())
        if scores[best] < 1:
            break
        is_open[best] = False
        if allows(best, right[best] / normal[best, best], chosen):
            chosen.append(best)
            shares = normal[best] / normal[best, best]
            normal, right = normal - np.outer(shares, normal[best]), right - shares * right[best]
    return chosen


def prune(
    solution: Solution, blocks: Sequence[np.ndarray], amounts: np.ndarray, needed: np.ndarray
) -> tuple[Solution, np.ndarray]:
    """Drop, weakest first, the features whose amounts would be fewer standard deviations than `needed`.

    Each has a block of parameters, the first of which adds to its amount. Return the solution without them, and which
    are kept.
    """
    (step, covariance), firsts, kept = solution, [block[0] for block in blocks], np.ones(len(blocks), bool)
    while kept.any():
        scores = abs(amounts + step[firsts]) / np.sqrt(covariance.diagonal()[firsts].clip(1e-30)) / needed
        worst = int(np.where(kept, scores, np.inf).argmin())
        if scores[worst] >= 1:
            break
        kept[worst], block = False, blocks[worst]
        excess = step[block] + amounts[worst] * (block == block[0])
        shares = np.linalg.solve(covariance[np.ix_(block, block)], covariance[block]).T
        step, covariance = step - shares @ excess, covariance - shares @ covariance[block]
    return Solution(step, covariance), kept
