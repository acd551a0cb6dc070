"""An inspection's folder. Its record arrives last, so a folder that has one holds a whole result."""

import io
import json
import math
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import __version__
from ..files import write_table, write_whole
from ..geometry import VectorBeam3D
from ..io.readers.raw import parsing
from .page import coloured_ply, page_bytes
from .physics import Physics
from .result import Check, Defect, Detectability, Inspection, SurfaceMap

RECORD, PAGE = "inspection.json", "report.html"

_FORMAT, _VERSION = "torchtomo-inspection", 1
_ARRAYS, _DEFECTS, _SURFACE = "inspection.npz", "defects.csv", "deviation.ply"
_GROUPS: dict[str, Any] = {"surface": SurfaceMap, "detectability": Detectability}
_READINGS = ("measured", "modelled")
_TEXTS = ("kind", "limit", "region", "outcome", "reason")


def save_inspection(found: Inspection, folder: Path, overwrite: bool, source: Mapping[str, Any]) -> dict[str, Any]:
    """Write all files and return the record, in which `source` says what was inspected."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file. Name a folder.")
    taken = [name for name in (RECORD, PAGE, _ARRAYS, _DEFECTS, _SURFACE) if os.path.lexists(folder / name)]
    if taken and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {', '.join(taken)}. Name another folder, or pass overwrite=True."
        )
    record, arrays, defects = _record(found, source), io.BytesIO(), io.BytesIO()
    groups = {f"{group}.{name}": array for group in _GROUPS for name, array in _fields(getattr(found, group)).items()}
    readings = {name: getattr(found, name) for name in _READINGS}
    np.savez(arrays, vectors=found.beam.poses().detach().flatten(1).numpy(), **groups, **readings)
    write_table(defects, Defect._fields, found.defects)
    contents = {_ARRAYS: arrays.getvalue(), _DEFECTS: defects.getvalue(), _SURFACE: coloured_ply(found)}
    contents |= {PAGE: page_bytes(found, record), RECORD: json.dumps(record, indent=1, allow_nan=False).encode()}
    (folder / RECORD).unlink(missing_ok=True)
    for name, content in contents.items():
        write_whole(folder / name, content)
    return record


def read_record(folder: Path) -> dict[str, Any]:
    return read_versioned(folder / RECORD if folder.is_dir() else folder, _FORMAT, _VERSION)


def read_versioned(path: Path, format: str, version: int) -> dict[str, Any]:
    """Read a JSON file of this format, and of this version or an earlier one."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no {path}, so no finished result. If a run was cut short, repeat it.")
    with parsing(path, "JSON"):
        record = json.loads(path.read_bytes())
    if not isinstance(record, dict) or record.get("format") != format:
        raise ValueError(f"{path} is not in the format {format}. Name another folder.")
    if (stated := record.get("format_version")) not in range(1, version + 1):
        raise ValueError(f"{path} has format version {stated}, but this reads up to {version}. Upgrade torchtomo.")
    return record


def load_inspection(path: Path) -> Inspection:
    record, folder = read_record(path), path if path.is_dir() else path.parent
    with parsing(folder, "an inspection's folder"), np.load(folder / _ARRAYS) as arrays:
        values = {name: arrays[name] for name in _READINGS}
        for group, kind in _GROUPS.items():
            own = [name for name in arrays if name.startswith(f"{group}.")]
            values[group] = kind(**{name.partition(".")[2]: arrays[name] for name in own})
        rows, _, bins = values["measured"].shape
        values["beam"] = VectorBeam3D(torch.from_numpy(arrays["vectors"]), rows, bins, record["beam"]["kind"])
        values["checks"] = tuple(Check(**_numbers(row)) for row in record["checks"])
        values["defects"] = tuple(Defect(**_numbers(row)) for row in record["defects"])
        values["pose"] = np.array(record["pose"])
        values["calibration"] = Physics.from_dict(record["calibration"])
        rest = _numbers({field.name: record[field.name] for field in fields(Inspection) if field.name not in values})
        return Inspection(**values, **rest)


def _record(found: Inspection, source: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: value for name, value in _fields(found).items() if name not in (*_GROUPS, *_READINGS)}
    surface, beam = found.surface, found.beam
    seen = surface.face_deviation[surface.seen[surface.faces]]
    walls = surface.wall[surface.seen & np.isfinite(surface.wall)]
    values["calibration"] = found.calibration.to_dict()
    values["beam"] = {"kind": beam.kind, "n_views": beam.n_views, "n_rows": beam.n_rows, "n_bins": beam.n_bins}
    values["summary"] = {
        "lowest_deviation": seen.min() if len(seen) else None,
        "highest_deviation": seen.max() if len(seen) else None,
        "least_wall": walls.min() if len(walls) else None,
        "unseen_surface": 1 - surface.seen.mean(),
        "findable_pore": found.detectability.median,
    }
    head = {"format": _FORMAT, "format_version": _VERSION, "torchtomo_version": __version__, "source": dict(source)}
    return _strict(head | values)


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _strict(value: Any) -> Any:
    """Return a value in the types of JSON, which has no number for infinity: that becomes the text "inf"."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _numbers(row: Mapping[str, Any]) -> dict[str, Any]:
    def number(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(number, value))
        return float(value) if value in ("inf", "-inf", "nan") else value

    return {name: value if name in _TEXTS else number(value) for name, value in row.items()}
