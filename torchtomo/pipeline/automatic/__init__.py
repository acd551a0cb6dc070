"""The automatic method: everything that is not given is estimated from the data."""

from .calibration import Calibration
from .grey import grey_image, grey_method
from .segment import Segmentation, segment

__all__ = ["Calibration", "Segmentation", "grey_image", "grey_method", "segment"]
