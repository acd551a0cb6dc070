"""A solver for data that are free of noise: it looks for the one image of the given levels that fits them exactly."""

from .fit import exact_labels, is_noise_free

__all__ = ["exact_labels", "is_noise_free"]
