"""What is believed about an object of a few materials, revised in turn by the readings and by a network.

An image of K levels is K - 1 layers, of which layer k is 1 where the label exceeds k. One network for binary shapes
thus serves any number of materials. A pixel that is believed filled with probability p has the variance p (1 - p).
The readings revise it as they would a Gaussian of that mean and variance, so doubtful pixels take up the misfit.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry.grid import mean_size
from ..operators import Projector
from .conjugate_gradients import conjugate_gradients
from .priors import compress

_ITERATIONS = 10
_LEAST_VARIANCE = 0.004  # of a pixel: the readings can overturn even a firm belief
_LEAST_NOISE = 0.15  # of a pixel's width: pixels never describe an edge exactly
_DRIFT = 0.005  # of the readings: errors of the air, the levels and the hardening curve, which all rays share
_MEMORY = 0.7
_DOUBT = 0.03  # in what was found by other means
_MOST_VIEWS = 64  # more look alike to the network


class Belief:
    """The probabilities of the layers of some images or volumes, (images, layers, *shape), given their readings.

    `noise`, like `b`, is each reading's standard deviation, and infinite for a ray that is left out. `outline` is 1
    inside the object's outline, or everywhere if that is not known: (images, *shape).
    """

    def __init__(self, A: Projector, b: Tensor, noise: Tensor, levels: Sequence[float], outline: Tensor) -> None:
        self.A, self.age, self._pixel = A, 0, mean_size(A.grid)
        self._axes, ones = tuple(range(-A.grid.ndim, 0)), [1] * A.grid.ndim  # data have as many axes as an image
        self._outline = outline.to(b)[:, None].expand(-1, len(levels) - 1, *outline.shape[1:])
        self.probabilities = self._outline * (
            1 - torch.arange(1, len(levels), device="cpu").to(b).view(-1, *ones) / len(levels)
        )
        self._first = self._past = torch.zeros_like(self.probabilities)
        angles, (height, width) = A.beam.angles.detach().cpu().double(), A.grid.spacing[-2:]
        # The network sees square pixels, and so the views as they run among those.
        self._orient(angles if height == width else torch.atan2(height * angles.sin(), width * angles.cos()), b)

        contrast = (levels[-1] - levels[0]) / (len(levels) - 1)
        self._gaps = b.new_tensor(levels).diff().view(-1, *ones) / contrast
        paths = (b - levels[0] * self.A.row_sums(b.dtype, b.device)) / (contrast * self._pixel)
        noise = (noise / (contrast * self._pixel)).expand_as(b)
        self._trust = (noise.square() + _LEAST_NOISE**2).rsqrt()
        self._paths = paths.masked_fill(self._trust == 0, 0)
        largest = self._paths.amax(self._axes, keepdim=True).clamp(min=1)
        t = self._paths / largest
        drifts = torch.stack([torch.full_like(t, 0.3), t, 4 * t * (1 - t)], dim=1)
        self._drifts = drifts * (_DRIFT * largest * self._trust)[:, None]

    def features(self) -> Tensor:
        """Consult the readings, and return the network's input: (images × layers, channels, *shape)."""
        p = self.probabilities
        variance = (p * (1 - p) + _LEAST_VARIANCE) * self._outline
        correction = self._correction(variance)[:, None] * self._gaps * self._outline
        estimate = (p + variance * correction).clamp(-0.5, 1.5)
        if not self.age:
            self._first = estimate
        self._past = _MEMORY * self._past + (1 - _MEMORY) * correction
        maps = torch.stack([estimate, p, self._first, self._outline, compress(correction), compress(self._past)], dim=2)
        maps = maps.flip(-1) if self._mirrored else maps
        maps = maps.mT if self._transposed else maps
        noise = -self._trust.mean(self._axes).clamp(min=0.1).log()[:, None]
        numbers = torch.cat([self._views.expand(len(p), -1), noise, torch.full_like(noise, 2 / (1 + self.age))], dim=1)
        numbers = numbers[:, None, :, *[None] * len(self._axes)].expand(-1, p.shape[1], -1, *maps.shape[3:])
        return torch.cat([maps, numbers], dim=2).flatten(0, 1)

    def revise(self, log_odds: Tensor, bias: Tensor | float = 0.0) -> Tensor:
        """Take the network's answer to `features`, and return it in the shape of the probabilities, as `bias` has."""
        log_odds = log_odds.mT if self._transposed else log_odds
        log_odds = (log_odds.flip(-1) if self._mirrored else log_odds).reshape(self.probabilities.shape)
        self.probabilities = (log_odds.detach() + bias).sigmoid() * self._outline
        self.age += 1
        return log_odds

    def adopt(self, layers: Tensor, share: float) -> None:
        """Move the probabilities by `share` of the way towards those found by other means."""
        self.probabilities = self.probabilities.lerp(layers.clamp(_DOUBT, 1 - _DOUBT) * self._outline, share)

    def _orient(self, angles: Tensor, like: Tensor) -> None:
        """Choose the reflections that bring the views' mean direction within 0 to 45°, which leaves less to learn."""
        self._mirrored, self._transposed = bool((2 * angles).sin().sum() < 0), bool((2 * angles).cos().sum() < 0)
        angles = -angles if self._mirrored else angles
        angles = math.pi / 2 - angles if self._transposed else angles
        moments = [2 * float(wave(order * angles).mean()) for order in (2, 4) for wave in (torch.cos, torch.sin)]
        self._views = like.new_tensor([*moments, math.log(min(len(angles), _MOST_VIEWS) / 10)])
        steps = torch.remainder(angles, math.pi).sort().values.diff()
        steps = steps[steps > 1e-6]
        # Below this frequency, in cycles per detector, neighbouring views tell the same.
        crossover = min(1 / float(steps.median()), 30) if len(steps) else 1
        self._padded = 2 ** math.ceil(math.log2(1.5 * like.shape[-1]))
        frequency = torch.fft.rfftfreq(self._padded, device="cpu").to(like) * like.shape[-1] + 0.5
        self._ramp = frequency / (frequency + crossover)

    def _correction(self, variance: Tensor) -> Tensor:
        """Return ``Aᵀ (A variance Aᵀ + the readings' covariance)⁻¹ residual``, with lengths in pixels."""
        A, weights, bins = self.A, self._trust / self._pixel, self._paths.shape[-1]
        spread = (variance * self._gaps.square()).sum(1)
        scaling = (1 + self._trust * weights * A(spread)).rsqrt()

        def covariance(y: Tensor) -> Tensor:
            drift = (self._drifts * (self._drifts * y[:, None]).sum(self._axes, keepdim=True)).sum(1)
            return weights * A(spread * A.T(weights * y)) + y + drift

        def precondition(y: Tensor) -> Tensor:
            return scaling * torch.fft.irfft(torch.fft.rfft(scaling * y, self._padded) * self._ramp)[..., :bins]

        residual = self._trust * self._paths - weights * A((self.probabilities * self._gaps).sum(1))
        return A.T(weights * conjugate_gradients(covariance, residual, len(self._axes), _ITERATIONS, precondition))
