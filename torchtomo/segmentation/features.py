"""Features of a few pixels, which no score would notice: a filter matched to them finds them in the residual."""

import math

import torch
from torch import Tensor

from ..geometry.grid import mean_size
from ..geometry.values import as_float
from ..kernels.differences import blur
from ..solvers.noise import MEDIAN_OF_NORMAL
from .model import MeasurementModel
from .model.misfit import Misfit
from .schedule import refining

# Standard deviations of the filter's response within the object, whose tails the errors of the shapes make heavy.
_CLEAR = 8.0
# Of the densest level: what exceeds it by less is that material, unevenly dense.
_LEAST_EXCESS = 0.5
_LEAST_RADIUS = 1.0  # pixels; a smaller pore at a corner empties half of none
_OUTWEIGHS = 12.0  # times the charge for its surface, from which a pore is labelled


def dense_inclusion(misfit: Misfit, x: Tensor, level: float) -> float | None:
    """Return about the attenuation of the clearest small spot in images `x` that exceeds their highest `level`."""
    dims = misfit.scale.grid.ndim
    inside = x > level / 2
    if not inside.any():
        return None
    response = blur(misfit.gradient(x[None])[0].neg_(), dims)
    spread = float((response[inside] - response[inside].median()).abs().median()) / MEDIAN_OF_NORMAL
    peak = response.masked_fill_(~inside, -math.inf).argmax()
    spot = torch.zeros_like(x)
    spot.view(-1)[peak] = 1
    shadow = misfit.A(spot := blur(spot, dims))
    size = float(response.view(-1)[peak])
    excess = size * float(spot.max()) / max(float((shadow * misfit.weigh(shadow)).sum()), 1e-300)
    return level + excess if size > _CLEAR * spread and excess > _LEAST_EXCESS * level else None


def smallest_pore(model: MeasurementModel, smoothness: float, like: Tensor) -> float:
    """Return the diameter below which a pore in the lightest material may be missed, in the scan's unit of length.

    A pore is kept if its shadows outweigh the prior's charge for its surface, and labelled if it empties a pixel.
    """
    scale, dims, pixel = model.scale(1), model.A.grid.ndim, mean_size(model.A.grid)
    beam, contrast = model.A.beam, model.levels[1] - model.levels[0]
    pitch = as_float(beam.bin_size) / beam.magnification / pixel
    least = refining(1, 1).least_edge_weight * scale.lipschitz(like)
    charge = max(smoothness * (model.noise / contrast) ** 2, least) / pixel**2
    radii = torch.logspace(0, 2.5, 200, dtype=torch.float64, device="cpu") * _LEAST_RADIUS * max(pitch, 1)
    # The squared chords of a disc or a ball, summed over the rays of all views, and what the blur leaves of them.
    shadows = beam.n_views * (16 / 3, 2 * math.pi)[dims - 2] * radii ** (dims + 1) / pitch ** (dims - 1)
    shadows *= (1 + 5 * (model.blur * pitch / radii) ** 2) ** ((1 - dims) / 2)
    surfaces = 2 * (dims - 1) * math.pi * radii ** (dims - 1)
    return 2 * pixel * float(radii[int((shadows < _OUTWEIGHS * charge * surfaces).sum().clamp(max=len(radii) - 1))])
