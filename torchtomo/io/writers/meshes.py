"""Binary STL and PLY files, written a patch of triangles at a time."""

import shutil
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO, NamedTuple

import numpy as np

from ...files import replacing

MESH_FORMATS = ("stl", "ply")

_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
_STL_TITLE = b"torchtomo".ljust(80)
_PLY_FACE = np.dtype([("count", "u1"), ("corners", "<i4", 3)])
_PLY_HEADER = """ply
format binary_little_endian 1.0
element vertex {}
property float x
property float y
property float z
element face {}
property list uchar int vertex_indices
end_header
"""
_BATCH = 2**12  # triangles that are converted at a time


class Patch(NamedTuple):
    """A part of a surface: corners (x, y, z), and triangles as indices of them, anticlockwise from outside.

    Each corner has a number in the whole surface. Those that no earlier patch had are new, and count on in order.
    """

    corners: np.ndarray
    triangles: np.ndarray
    numbers: np.ndarray
    is_new: np.ndarray


def write_mesh(path: Path, patches: Iterable[Patch]) -> None:
    """Write a surface in the format that a suffix names."""
    with replacing(path) as stream:
        if ".stl" in path.suffixes:
            _write_stl(stream, patches)
        else:
            _write_ply(stream, patches, path.parent)


def _write_stl(stream: BinaryIO, patches: Iterable[Patch]) -> None:
    stream.write(_STL_TITLE + bytes(4))
    count = 0
    for patch in patches:
        for first in range(0, len(patch.triangles), _BATCH):
            corners = patch.corners[patch.triangles[first : first + _BATCH]]
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            facets = np.zeros(len(corners), _STL_FACET)
            facets["normal"], facets["corners"] = normals / np.linalg.norm(normals, axis=1, keepdims=True), corners
            stream.write(facets.tobytes())
        count += len(patch.triangles)
    stream.seek(len(_STL_TITLE))
    stream.write(count.to_bytes(4, "little"))


def _write_ply(stream: BinaryIO, patches: Iterable[Patch], folder: Path) -> None:
    """The header counts the corners and the faces, and each list is whole, so both wait on the disk."""
    with TemporaryFile(dir=folder) as corners, TemporaryFile(dir=folder) as faces:
        n_corners = n_faces = 0
        for patch in patches:
            rows = np.zeros(len(patch.triangles), _PLY_FACE)
            rows["count"], rows["corners"] = 3, patch.numbers[patch.triangles]
            corners.write(patch.corners[patch.is_new].astype("<f4").tobytes())
            faces.write(rows.tobytes())
            n_corners, n_faces = n_corners + int(patch.is_new.sum()), n_faces + len(rows)
        stream.write(_PLY_HEADER.format(n_corners, n_faces).encode())
        for part in corners, faces:
            part.seek(0)
            shutil.copyfileobj(part, stream)
