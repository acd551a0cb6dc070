"""Deterministic methods: ``method(A, b, *, options)`` returns an image in attenuation per unit length."""

from .fbp import fbp
from .sirt import sirt
from .tv import tv, tv_weight

__all__ = ["fbp", "sirt", "tv", "tv_weight"]
