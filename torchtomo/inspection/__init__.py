"""Inspect a part against its model: its pose, defects and deviation, and whether it keeps its limits."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
