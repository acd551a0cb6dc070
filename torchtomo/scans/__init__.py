"""Scans: reading the files that people have, and preparing them for reconstruction."""

from .preprocessing.views import choose_views
from .read import read_scan
from .readings import repair, repair_warning
from .scan import Scan

__all__ = ["Scan", "choose_views", "read_scan", "repair", "repair_warning"]
