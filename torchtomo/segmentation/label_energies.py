"""A learned shape prior's energies for `gibbs`, on a grid of any size."""

from collections.abc import Sequence

from torch import Tensor

from ..operators import Projector
from .calibration import Calibration
from .estimate.noise import noise_level
from .estimate.roundness import find_circle
from .images import resample
from .model import MeasurementModel
from .prior import Prior
from .prior.learned import with_network
from .readings import WeightedReadings
from .request import Network
from .schedule import coarsening_factors


def learned_energies(
    A: Projector, b: Tensor, ignore: Tensor | None, levels: Sequence[float], network: Network
) -> Tensor:
    """Return `label_energies`, (slices, levels, *grid). The network works on the grid that it was trained for."""
    from ..learned.labels import energies

    readings = WeightedReadings.of(A, b, ignore)
    outlines = tuple(find_circle(A.beam, readings[[index]]) for index in range(len(readings)))
    prior = with_network(Prior(0.0, outlines=outlines), network, A, readings)
    model = MeasurementModel(A, Calibration(tuple(levels)), noise_level(readings))
    probabilities = prior.probabilities(model.misfit(readings, coarsening_factors(A)[0]), levels)
    return energies(resample(probabilities, A.image_shape))
