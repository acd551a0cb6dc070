"""The prior: what objects are like. It has an energy and a step, and knows nothing of the beam."""

from .edges import Force, Prior
from .outline import Circle
from .state import State

__all__ = ["Circle", "Force", "Prior", "State"]
