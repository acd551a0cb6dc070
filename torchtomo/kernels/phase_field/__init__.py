"""One step of the search for an image of a few materials."""

from ..operation import Operation
from . import reference
from .reference import StepSizes

advance = Operation("the step of the phase field", reference.advance)

__all__ = ["StepSizes", "advance"]
