"""Expectation propagation: each pixel's chance of being filled, given exact readings and its neighbours.

Each pixel is stood in for by a Gaussian, so that the readings' verdict on it, given all others, has a closed form.
Belief propagation among neighbours turns those verdicts into probabilities, to which the Gaussians are then fitted
anew. The Gaussian part follows Braunstein and others, "Compressed sensing reconstruction using Expectation
Propagation".
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
from scipy.special import expit

_CERTAIN = 30.0  # log-odds
# Of the guess's log-odds, added to a pixel's at first. And the least variance that a guess may leave it.
_GUESS_WEIGHT = 0.15
_LEAST_FIRST_VARIANCE = 0.02
# A reading under the first clears the pixels in which its ray weighs more than the second.
_EMPTY_READING = 1e-4
_GRAZING = 1e-3
# Of a reading: enough to keep the covariance of dependent rays invertible.
_READING_NOISE = 0.01
# The range of a pixel's Gaussian: wider ones make the rounds swing.
_VARIANCES = (1e-3, 0.5)
# Of the way to its new value that a Gaussian goes in a round, and that a message is held back.
_DAMPING = 0.3
# Of the neighbours' messages in a round.
_SWEEPS = 2
# At most, and without a change: images that were found took up to 90.
_ROUNDS = 120
_CALM_ROUNDS = 10
# Rays through the object, whose cube is a round's cost, and pairs of rays in all pixels, which take memory.
MOST_RAYS = 1200
_MOST_PAIRS = 5 * 10**6


class BinarySystem:
    """``matrix @ x = sums`` for an image of zeros and ones, less the pixels and rays that a sum of zero settles."""

    def __init__(self, matrix: scipy.sparse.csr_array, sums: np.ndarray, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.free = matrix.T @ (np.abs(sums) < _EMPTY_READING).astype(float) < _GRAZING
        columns = matrix[:, self.free]
        rays = columns.sum(1) > 0
        self.matrix, self.sums = columns[rays].tocsc(), sums[rays]

    @property
    def is_affordable(self) -> bool:
        """Whether its rays are few enough for a dense matrix of all their pairs."""
        pairs = np.square(np.diff(self.matrix.indptr), dtype=float).sum()
        return 0 < len(self.sums) <= MOST_RAYS and pairs <= _MOST_PAIRS

    def images(
        self, coupling: float, bias: np.ndarray | float = 0.0, guess: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Yield the likeliest value of each pixel after each round, until those have stopped changing.

        Unlike neighbours cost `coupling`, and `bias` is added to each pixel's log-odds. The rounds start from a
        `guess` of those, and lean on it less and less.
        """
        matrix, pairs, rays = self.matrix, self._pairs(), len(self.sums)
        guess = np.zeros(self.shape) if guess is None else guess
        mean, evidence = expit(guess.ravel()[self.free], dtype=float), np.full(len(self.free), -_CERTAIN)
        variance = np.maximum(mean * (1 - mean), _LEAST_FIRST_VARIANCE)
        messages = np.zeros((len(self.shape), 2, *(n + 2 for n in self.shape)), np.float32)
        last, calm = None, 0
        for index in range(_ROUNDS):
            covariance = (pairs.T @ variance).reshape(rays, rays) + _READING_NOISE**2 * np.eye(rays)
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(covariance))).mT.numpy()
            seen = pairs @ inverse.ravel()
            # What the readings say of a pixel, without its own Gaussian.
            precision = seen / np.maximum(1 - variance * seen, 1e-9)
            wanted = mean + matrix.T @ (inverse @ (self.sums - matrix @ mean)) / np.maximum(seen, 1e-30)
            evidence[self.free] = np.clip(precision * (wanted - 0.5), -_CERTAIN, _CERTAIN)
            trust = _GUESS_WEIGHT * max(1 - 2 * index / _ROUNDS, 0)
            odds = _among_neighbours(evidence.reshape(self.shape) + bias + trust * guess, messages, coupling)
            p = expit(odds.ravel()[self.free], dtype=float)
            least, most = _VARIANCES
            fitted = 1 / np.clip(1 / np.maximum(p * (1 - p), 1e-12) - precision, 1 / most, 1 / least)
            mean += _DAMPING * (p + fitted * precision * (p - wanted) - mean)
            variance += _DAMPING * (fitted - variance)
            yield (image := odds > 0)
            last, calm = image, calm + 1 if last is not None and (image == last).all() else 0
            if calm == _CALM_ROUNDS:
                return

    def _pairs(self) -> scipy.sparse.csr_array:
        """Return each pixel's column times its own transpose, ``(pixels, rays²)``."""
        starts, rays, values = self.matrix.indptr, self.matrix.indices.astype(np.int64), self.matrix.data
        lengths = np.diff(starts)
        ends = np.concatenate([[0], np.cumsum(lengths**2)])
        pixel = np.repeat(np.arange(len(lengths)), lengths**2)
        one, other = starts[pixel] + np.divmod(np.arange(ends[-1]) - ends[pixel], lengths[pixel])
        entries = values[one] * values[other], rays[one] * len(self.sums) + rays[other], ends
        return scipy.sparse.csr_array(entries, shape=(len(lengths), len(self.sums) ** 2))


def _among_neighbours(evidence: np.ndarray, messages: np.ndarray, coupling: float) -> np.ndarray:
    """Return the log-odds under the Ising prior. `messages`, from each side along each axis, are brought up to date."""
    framed, strength = np.pad(evidence, 1, constant_values=-_CERTAIN).astype(np.float32), float(np.tanh(coupling / 2))
    for _ in range(_SWEEPS):
        sent = 2 * np.arctanh(strength * np.tanh((framed + messages.sum((0, 1)) - messages) / 2))
        for axis, (own, (back, forth)) in enumerate(zip(messages, sent, strict=True)):
            own += (1 - _DAMPING) * (np.stack([np.roll(forth, 1, axis), np.roll(back, -1, axis)]) - own)
    return (framed + messages.sum((0, 1)))[(slice(1, -1),) * evidence.ndim]
