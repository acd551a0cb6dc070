"""The files of the benchmarks NAF, SAX-NeRF and R2-Gaussian, in TIGRE's terms, with which all three were made.

They keep volumes as (x, y, z), offDetector as (u, v), and projections with their rows reversed.
"""

import json
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from ..limits import check_whole, read_text
from ..raw import ScanError, parsing
from .pickles import PickledArray, read_pickle

META_DATA = "meta_data.json"
_REVERSED = ("nVoxel", "dVoxel", "sVoxel", "offOrigin", "offDetector")
_AS_THEY_ARE = ("DSO", "DSD", "nDetector", "dDetector", "sDetector")


class RawScene(NamedTuple):
    """TIGRE's geometry and volume, and its projections and angles for "train" and, if there are any, for "test"."""

    geometry: dict[str, Any]
    volume: np.ndarray
    views: dict[str, tuple[np.ndarray, np.ndarray]]
    unit: str | None


def read_raw_scene(path: Path) -> RawScene:
    """Read a pickle, or a folder with a meta_data.json."""
    path = path / META_DATA if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}. A scene is a .pickle, or a folder with a {META_DATA}.")
    with parsing(path, "a scene of NAF, SAX-NeRF or R2-Gaussian"):
        try:
            return _folder(path) if path.suffix.lower() == ".json" else _pickle(path)
        except KeyError as key:
            raise ScanError(f"{path} has no entry {key}, so it is no scene of NAF, SAX-NeRF or R2-Gaussian.") from None


def _pickle(path: Path) -> RawScene:
    contents = read_pickle(path)
    parts = {"train": contents["train"], "test": contents.get("val") or contents.get("test")}
    views = {
        name: (_array(part["projections"])[:, ::-1], _array(part["angles"]))
        for name, part in parts.items()
        if part and _array(part["angles"]).size
    }
    # The lengths are in millimetres, but the attenuation is per metre.
    return RawScene(_geometry(contents, 1e-3), _array(contents["image"]).T, views, "m")


def _folder(path: Path) -> RawScene:
    contents = json.loads(read_text(path))

    def opened(name: str) -> np.ndarray:
        relative = PureWindowsPath(name)  # which takes both kinds of slash
        if relative.anchor or ".." in relative.parts:
            raise ScanError(f"{path} names {name!r}, which lies outside its folder. Move that file into it.")
        with parsing(file := path.parent.joinpath(*relative.parts), "an NPY file of numbers"):
            return np.load(file, mmap_mode="r")

    views = {}
    for name, frames in {"train": contents["proj_train"], "test": contents.get("proj_test")}.items():
        if frames:
            check_whole(path, (len(frames), *opened(frames[0]["file_path"]).shape), 4)
            projections = np.stack([np.array(opened(frame["file_path"]), np.float32) for frame in frames])
            views[name] = projections[:, ::-1], _array([frame["angle"] for frame in frames])
    volume = opened(contents["ct" if "ct" in contents else "vol"])
    return RawScene(_geometry(contents["scanner"], 1), volume.T, views, None)


def _geometry(fields: dict[str, Any], length: float) -> dict[str, Any]:
    geometry: dict[str, Any] = {"mode": fields["mode"] if isinstance(fields["mode"], str) else "unnamed"}
    for name in (*_REVERSED, *_AS_THEY_ARE):
        if fields.get(name) is not None:
            values = _array(fields[name]) * (1 if name.startswith("n") else length)
            geometry[name] = values[: 2 if name == "offDetector" else None][::-1] if name in _REVERSED else values
    return geometry


def _array(value: Any) -> np.ndarray:
    if isinstance(value, PickledArray):
        return value.values
    # Lists within lists are refused, since a small pickle can nest one list into billions of numbers.
    return np.array([float(entry) for entry in value] if isinstance(value, list | tuple) else float(value))
