"""Scans: reading the files that people have, and preparing them for reconstruction."""

from .assembly.matrix_beams import from_rtk
from .joining import join_scans, read_scans
from .preprocessing.axis import find_axis
from .preprocessing.binning import merge_bins
from .preprocessing.intensity import flat_correct, minus_log
from .preprocessing.open_beam import subtract_open_beam
from .preprocessing.outliers import find_outliers
from .preprocessing.padding import pad_edges
from .preprocessing.rings import remove_rings
from .preprocessing.sequence import preprocess
from .preprocessing.view_selection import choose_views
from .read import read_scan
from .readings import repair
from .scan import Scan
from .scenes import Scene, read_scene

__all__ = [
    "Scan",
    "Scene",
    "choose_views",
    "find_axis",
    "find_outliers",
    "flat_correct",
    "from_rtk",
    "join_scans",
    "merge_bins",
    "minus_log",
    "pad_edges",
    "preprocess",
    "read_scan",
    "read_scans",
    "read_scene",
    "remove_rings",
    "repair",
    "subtract_open_beam",
]
