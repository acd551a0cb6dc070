"""Forces on the pixels, beside those of the energy. They are in units of a stage's smoothing, and point uphill."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .differences import blur, divergence, slopes
from .relaxation import Descent

Force = Callable[[float], Tensor]  # takes the share of a stage's steps that is done

_RIM_PULL = 5.0  # a dent in a round outline then costs more than it saves, but the data can still win
_HEAT = 1.3
_WIDE = (4, 13, 25, 31, 25, 13, 4)  # a Gaussian of about √2 pixels
_FAINT = 0.05  # of a gap per pixel: gentler slopes are no edges
_EDGE_SLOPE = 0.4  # of a gap per pixel
_TAKEN_BACK = 0.95
_MOST_WOBBLE = 0.8  # the total variation holds a flat region together against a flux of up to 1


def rim_force(descent: Descent, rim: Tensor, levels: Sequence[float]) -> Force:
    """Return the force that fills the rim of a round outline with any material."""
    return lambda _: -_RIM_PULL * rim * (1 if len(levels) == 2 else descent.x < levels[1])


def heat(descent: Descent, generators: Sequence[torch.Generator]) -> Force:
    """Return a random force for each chain, which dies down towards the end."""

    def force(done: float) -> Tensor:
        draws = torch.stack([torch.randn(descent.x.shape[1:], generator=generator) for generator in generators])
        return blur(draws.to(descent.x), (1, 2, 1)) * (_HEAT * (1 - done) ** 0.5)

    return force


def unshrink(descent: Descent) -> Force:
    """Return the force that takes back the total variation of a blurred copy of the image.

    A penalty on the length of edges also shrinks islands and rounds corners. With this force, what is penalised is
    the length that blurring would remove: wiggles and specks.
    """

    def force(_: float) -> Tensor:
        gradient = slopes(blur(descent.x, _WIDE))
        scale = gradient.square().sum(0).add_((_FAINT * descent.gap) ** 2).rsqrt_().mul_(_TAKEN_BACK)
        return blur(divergence(gradient.mul_(scale)), _WIDE)

    return force


def wobble(draws: Tensor, smoothness: float) -> Force:
    """Return the force that bends edges as much as the prior allows, from normal deviates (2, ..., rows, cols)."""
    flux = draws * min(_MOST_WOBBLE, max(_EDGE_SLOPE * smoothness, 1) ** -0.5)
    flux[0, ..., -1, :] = flux[1, ..., -1] = 0
    force = divergence(flux)
    return lambda _: force


def between_slices(descent: Descent) -> Tensor:
    """Return the force that draws each slice towards the mean of its neighbours.

    Drawing it towards the neighbours themselves would shrink every shape that changes from slice to slice.
    """
    if descent.x.shape[-3] < 3:
        return torch.zeros_like(descent.x)
    bend = (descent.x.diff(n=2, dim=-3) / descent.gap).clamp_(-1, 1)
    return functional.pad(bend, (0, 0, 0, 0, 2, 2)).diff(n=2, dim=-3)
