"""The automatic method on a projector and its data. `torchtomo.segmentation` holds it."""

from ..segmentation import Calibration, Segmentation, Spectrum, segment

__all__ = ["Calibration", "Segmentation", "Spectrum", "segment"]
