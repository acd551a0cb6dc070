"""Files for results: volumes that are written slice by slice, and pictures of them."""

from .ome_zarr import LABELS, create_labels, is_zarr, read_image
from .pictures import Panel, palette, save_panels
from .volumes import SUFFIXES, create_volume, read_thinned, read_volume, write_slices

__all__ = [
    "LABELS",
    "SUFFIXES",
    "Panel",
    "create_labels",
    "create_volume",
    "is_zarr",
    "palette",
    "read_image",
    "read_thinned",
    "read_volume",
    "save_panels",
    "write_slices",
]
