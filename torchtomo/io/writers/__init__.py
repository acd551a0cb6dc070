"""Files for results: volumes that are written slice by slice, surfaces, and pictures."""

from .counts import write_counts, write_simulated
from .meshes import MESH_FORMATS, Patch, write_mesh
from .ome_zarr import LABELS, create_labels, is_zarr, read_image
from .pictures import HIDDEN, Panel, palette, save_panels
from .volumes import SUFFIXES, StoredVolume, create_volume, read_grid, read_volume, write_slices

__all__ = [
    "HIDDEN",
    "LABELS",
    "MESH_FORMATS",
    "SUFFIXES",
    "Panel",
    "Patch",
    "StoredVolume",
    "create_labels",
    "create_volume",
    "is_zarr",
    "palette",
    "read_grid",
    "read_image",
    "read_volume",
    "save_panels",
    "write_counts",
    "write_mesh",
    "write_simulated",
    "write_slices",
]
