"""The automatic method: everything that is not given is estimated from the data."""

from .calibration import Calibration
from .segment import Segmentation, segment

__all__ = ["Calibration", "Segmentation", "segment"]
