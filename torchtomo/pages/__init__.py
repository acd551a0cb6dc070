"""Report pages: one file each, which needs no network. All that it shows is data, which a script puts in as text."""

from .assembly import assemble, deflated, packed
from .paths import without_folders

__all__ = ["assemble", "deflated", "packed", "without_folders"]
