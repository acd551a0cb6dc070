"""Deterministic methods: ``method(A, b, *, options)`` returns an image in attenuation per unit length."""

from .art import art
from .binary_sart import binary_sart
from .cgls import cgls
from .dart import dart
from .fbp import fbp
from .mart import mart
from .mart_ap import mart_ap
from .mlem import mlem
from .sart import sart
from .sirt import sirt
from .tv import tv, tv_weight

__all__ = ["art", "binary_sart", "cgls", "dart", "fbp", "mart", "mart_ap", "mlem", "sart", "sirt", "tv", "tv_weight"]
