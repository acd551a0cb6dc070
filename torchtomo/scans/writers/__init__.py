"""Files for results: volumes that are written slice by slice, and pictures of them."""

from .pictures import Panel, save_panels
from .volumes import SUFFIXES, create_volume, read_volume, write_slices

__all__ = ["SUFFIXES", "Panel", "create_volume", "read_volume", "save_panels", "write_slices"]
