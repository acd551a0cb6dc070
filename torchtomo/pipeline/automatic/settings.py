"""The settings of a segmentation, checked, with those not given chosen from the data."""

import math
from dataclasses import dataclass

from ...arguments import check_count, check_number
from ...operators import Projector

_STEPS_PER_PIXEL = 12  # of the grid's width
_MOST_WORK = 1.6e9  # steps × pixels × (views + 20), where 20 stands for the work on the image itself
_LEAST_STEPS = 150


@dataclass(frozen=True)
class Settings:
    """The arguments of `segment` of the same names."""

    noise: float
    smoothness: float
    iterations: int
    chains: int
    coupling: float
    outline: bool
    seed: int

    def __post_init__(self) -> None:
        for name in ("noise", "smoothness", "coupling"):
            object.__setattr__(self, name, check_number(name, getattr(self, name)))
        for name, least in (("iterations", 1), ("chains", 1), ("seed", 0)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least))
        if not isinstance(self.outline, bool):
            raise ValueError(f"outline must be True or False, but it is {self.outline!r}.")

    @property
    def tension(self) -> float:
        """The energy of an edge one pixel long, in the units of the squared residual."""
        return self.smoothness * self.noise**2


def default_iterations(A: Projector) -> int:
    """Return how long to anneal on the coarsest scale. Where a step is costly, there are views enough to need few."""
    pixels = math.prod(A.image_shape)
    affordable = _MOST_WORK / (pixels * (A.beam.n_views + 20))
    return round(max(min(_STEPS_PER_PIXEL * math.sqrt(pixels), affordable), _LEAST_STEPS))
