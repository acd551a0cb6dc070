"""Read the model of a part: STL, PLY, OBJ and 3MF files, or meshes in memory."""

import io
import json
import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..geometry.mesh import Mesh
from ..io.readers.raw import parsing
from ..io.units import convert, length_unit
from .mending import mended

MOST_TRIANGLES = 2_000_000
LARGEST_FILE = 2**29  # bytes, unpacked
MODEL_SUFFIXES = (".stl", ".ply", ".obj", ".3mf")

# A path, anything with vertices and faces, or a sequence of those.
ModelLike = Any

_MENDED = "_is_mended"
_STL_HEADER, _STL_FACET = 84, 50  # bytes


def read_model(model: ModelLike, *, unit: str | None = None, to: str | None = None) -> tuple[Mesh, ...]:
    """Read a part's model, and mend it where that takes no guess.

    Seams are joined, holes of up to 1% of the surface are filled, and faces are turned away from the material. A model
    that stays open, has bodies that overlap, or has over 2,000,000 triangles is refused.

    Parameters
    ----------
    model : path, Mesh, trimesh.Trimesh, or a sequence of those
        An STL, PLY, OBJ or 3MF file. Each item of a sequence, and each object of a 3MF file, is one material.
    unit : str, optional
        The model's length unit, such as "mm" or "inch". By default it is what a 3MF file or a `Mesh` states.
    to : str, optional
        The unit to convert to. A model of no stated unit is taken to be in it.

    Returns
    -------
    tuple of Mesh
        One for each material. Their `repairs` say what was mended.

    Examples
    --------
    >>> import trimesh
    >>> read_model(trimesh.creation.box([1, 2, 4]), unit="inch", to="mm")
    (Mesh('model', 12 triangles, 25.4 × 50.8 × 101.6 mm),)
    """
    if unit is not None and length_unit(unit) is None:
        raise ValueError(f"the model's unit must be a length such as 'mm', 'um', 'm' or 'inch', but it is {unit!r}.")
    items = model if isinstance(model, Sequence) and not isinstance(model, str) else [model]
    meshes = [mesh for item in items for mesh in _meshes_of(item)]
    if not meshes:
        raise ValueError("the model is an empty sequence, but it needs at least one mesh.")
    _check_count("the model", sum(len(mesh.faces) for mesh in meshes))
    units = [length_unit(unit or mesh.unit) for mesh in meshes]
    to = to or next(filter(None, units), None)
    return tuple(_solid(mesh, convert(1.0, own, to), to) for mesh, own in zip(meshes, units, strict=True))


def _solid(mesh: Mesh, scale: float, unit: str | None) -> Mesh:
    """A batch reads its model once for each part, so a mesh remembers that it was mended. A changed copy does not."""
    mesh = mesh if _MENDED in vars(mesh) else mended(mesh)
    mesh = replace(mesh, vertices=scale * mesh.vertices, unit=unit)
    vars(mesh)[_MENDED] = True
    return mesh


def _meshes_of(item: object) -> list[Mesh]:
    if isinstance(item, Mesh):
        return [item]
    if isinstance(item, str | os.PathLike):
        return _read(Path(item).expanduser())
    if hasattr(item, "vertices") and hasattr(item, "faces"):
        return [Mesh(item.vertices, item.faces, getattr(item, "units", None))]
    raise TypeError(f"a model is a file's path, a Mesh or a sequence of those, but it is a {type(item).__name__}.")


def _read(path: Path) -> list[Mesh]:
    import trimesh

    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}. Check the model's name.")
    if (suffix := path.suffix.lower()) not in MODEL_SUFFIXES:
        raise ValueError(f"{path} is not an STL, PLY, OBJ or 3MF file. Export the part as one of those.")
    kind = suffix[1:]
    content = _content(path, kind)
    with parsing(path, f"a mesh in {kind.upper()}"):
        scene = trimesh.load_scene(io.BytesIO(content), kind, process=False, skip_materials=True)
        bodies = []
        for node in scene.graph.nodes_geometry:
            matrix, name = scene.graph[node]
            if len(getattr(body := scene.geometry[name], "faces", ())):
                bodies.append((name, body, matrix))
    if not bodies:
        raise ValueError(f"{path} holds no triangles: it is empty, cut short or a cloud of points. Export it again.")
    if kind == "3mf":
        return [
            Mesh(body.vertices, body.faces, body.units, path.name + f": {name}" * (len(bodies) > 1)).transformed(matrix)
            for name, body, matrix in bodies
        ]
    # The groups of the other formats may be patches of one surface.
    vertices, faces = trimesh.util.append_faces(*zip(*[(b.vertices, b.faces) for _, b, _ in bodies], strict=True))
    return [Mesh(vertices, faces, name=path.name)]


def _content(path: Path, kind: str) -> bytes:
    """Return what the parser should see, once the file is known to be within the limits."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(2**16)
    if kind == "stl":
        count = int.from_bytes(head[_STL_HEADER - 4 : _STL_HEADER], "little")
        # Some exporters pad the file. In a text file these four bytes would claim far more than it holds.
        if count and 0 <= size - (end := _STL_HEADER + count * _STL_FACET) < _STL_FACET:
            _check_count(path, count)
            return path.read_bytes()[:end]
    elif kind == "ply" and (stated := re.search(rb"element\s+face\s+(\d{1,18})", head)):
        _check_count(path, int(stated[1]))
    elif kind == "3mf":
        with parsing(path, "a mesh in 3MF"), zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > LARGEST_FILE:
        raise ValueError(f"{path} holds {size:,} bytes, but the limit is {LARGEST_FILE:,}. Export it more coarsely.")
    content = path.read_bytes()
    if kind == "3mf" or (kind == "ply" and b"format binary" in head):
        return content
    text = content.decode(json.detect_encoding(content), "replace").replace("\r\n", "\n").replace("\r", "\n")
    _check_count(path, text.count("endfacet") + text.count("\nf "))
    return text.encode()


def _check_count(name: object, count: int) -> None:
    if count > MOST_TRIANGLES:
        raise ValueError(
            f"{name} has {count:,} triangles, but the limit is {MOST_TRIANGLES:,}. Export it more coarsely: a chord "
            "error of a tenth of a pixel is enough."
        )
