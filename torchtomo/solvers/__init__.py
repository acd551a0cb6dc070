"""Deterministic methods: ``method(A, b, *, options)`` returns an image in attenuation per unit length."""

from .art import art
from .binary_sart import binary_sart
from .cgls import cgls
from .fbp import fbp
from .mart import mart
from .mlem import mlem
from .sart import sart
from .sirt import sirt
from .tv import tv, tv_weight

__all__ = ["art", "binary_sart", "cgls", "fbp", "mart", "mlem", "sart", "sirt", "tv", "tv_weight"]
